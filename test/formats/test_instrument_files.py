"""Scales, headers and byte orders, as instruments and recorders save them."""

import os
import struct
import sys
from pathlib import Path

import h5py
import nptdms
import numpy as np
import pytest
import soundfile
from saved_files import LENGTH, RATE, bench_config, noise, read_beams, read_frames, save_mat73

from fmcw_lidar_ros import InputError
from fmcw_lidar_ros.config.config import load_config
from fmcw_lidar_ros.formats.captures.capture import open_capture

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

A, B, C = noise(3, 4, LENGTH)


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def read_raw(name, **keys):
    frames = open_capture(name, load_config(None, {"sensor.periods": 1} | keys)).frames()
    return np.concatenate([frame.samples for frame in frames])


@pytest.mark.parametrize("dtype", ["i2", "f4"])
def test_keysight_s_codes_become_volts_and_its_floats_stay(dtype):
    with h5py.File("a.h5", "w") as file:
        for number, codes, gain in ((1, A, 0.5), (2, B, 2.0)):
            group = file.create_group(f"Waveforms/Channel {number}")
            group.attrs.update(YInc=gain, YOrg=3.0, XInc=1 / RATE, YUnits=np.bytes_("Volt"))
            values = codes if dtype == "i2" else codes * gain + 3
            group[f"Channel {number}Data"] = values.ravel().astype(dtype)
    found = read_beams("a.h5", signal="Channel 1,Channel 2")
    assert np.array_equal(found, (A / 2 + 3) + 1j * (2 * B + 3))


def test_tektronix_s_spacing_is_its_sample_interval():
    with h5py.File("a.h5", "w") as file:
        file.update(Data=A.ravel(), Spacing=[1e-8], StartTime=[0.0])
    with pytest.raises(InputError, match="rate of 100000000"):
        read_beams("a.h5")


@pytest.mark.parametrize("dtype", ["<u4", ">u4", "u8"])
def test_narrow_codes_in_a_wide_type_keep_their_low_bits(dtype):
    np.save("a.npy", (A + 2048).astype(dtype))
    assert np.array_equal(read_beams("a.npy"), A + 2048)


@pytest.mark.parametrize("name", ["Second Chan", "Time Domain", "time"])
def test_a_tdms_channel_is_time_only_if_it_rises(name):
    with nptdms.TdmsWriter("a.tdms") as file:
        first = nptdms.ChannelObject("g", name, A.ravel())
        second = nptdms.ChannelObject("g", "other", 1000 * B.ravel(), {"unit_string": "mV"})
        file.write_segment([first, second])
    assert read_beams("a.tdms", signal=name, quadrature="other") == pytest.approx(A + 1j * B)


def test_the_cells_of_a_mat_file_of_version_7_3_are_found():
    save_mat73("a.mat", **{f"#refs#/{name}": beam for name, beam in zip("dcba", A, strict=True)})
    with h5py.File("a.mat", "r+") as file:
        references = [[file[f"#refs#/{name}"].ref] for name in "dcba"]
        file.create_dataset("shots", data=references, dtype=h5py.ref_dtype)
        file["shots"].attrs["MATLAB_class"] = np.bytes_("cell")
    assert np.array_equal(read_beams("a.mat", signal="shots"), A)


def test_a_star_takes_pairs_as_i_and_q():
    np.save("a.npy", np.stack([A, B], axis=-1))
    assert np.array_equal(read_beams("a.npy", signal="*"), A + 1j * B)


@pytest.mark.parametrize("stated", [0, 2 * LENGTH])
@pytest.mark.parametrize(
    ("kind", "subtype"), [("WAV", "PCM_16"), ("WAV", "PCM_24"), ("RF64", "FLOAT")]
)
def test_a_wav_whose_header_was_not_finished_is_read_to_its_end(kind, subtype, stated):
    def save(count):
        soundfile.write("a.wav", A.ravel()[:count] / 2**15, int(RATE), subtype, format=kind)
        return Path("a.wav").read_bytes()

    short, whole = save(stated), save(None)
    expected, header = read_beams("a.wav"), whole.index(b"data") + 8
    Path("a.wav").write_bytes(short[:header] + whole[header:])
    with pytest.warns(UserWarning, match="longer than its header says"):
        assert np.array_equal(read_beams("a.wav"), expected)
    Path("a.wav").write_bytes(whole + b"LIST" + struct.pack("<I", 8000) + b"x" * 8000)
    assert np.array_equal(read_beams("a.wav"), expected)


def test_a_cut_rf64_is_pointed_out():
    soundfile.write("a.wav", A.ravel().astype("i2"), int(RATE), format="RF64")
    os.truncate("a.wav", os.path.getsize("a.wav") - 2 * LENGTH)
    with pytest.warns(UserWarning, match="cut short after 3 beams"):
        assert np.array_equal(read_beams("a.wav"), A[:3])


@pytest.mark.parametrize("order", ["little", "big"])
@pytest.mark.parametrize(("kind", "zero"), [("uint16", 2**15), ("int32", 0), ("float64", 0)])
def test_raw_files_of_several_channels_and_any_type(kind, zero, order):
    (np.stack([A, B, C], axis=-1) + zero).astype(np.dtype(kind).newbyteorder(order)).tofile("a.bin")
    keys = {"sample_format": kind, "byte_order": order, "raw_channels": 3}
    found = read_raw("a.bin", **keys, **{"capture.signal": 2, "capture.quadrature": 0})
    assert np.array_equal(found, np.stack([C, A], axis=-1))


@pytest.mark.parametrize("amplitude", [40, 2000, 30_000])
@pytest.mark.parametrize(("name", "kind"), [("a.s16", "i2"), ("a.f32", "f4")])
def test_the_other_byte_order_is_refused(name, kind, amplitude):
    beams = np.round(amplitude * (np.cos(0.7 * np.arange(LENGTH)) + A / 20_000))
    beams.astype(f"<{kind}").tofile(name)
    assert np.array_equal(read_raw(name), beams)
    beams.astype(f">{kind}").tofile(name)
    with pytest.raises(InputError, match="set byte_order to big"):
        read_raw(name)


@pytest.mark.parametrize("beams", [A // 8 * 256, A * 16, np.clip(A * 300, -32768, 32767), A * 0])
def test_shifted_or_clipped_codes_are_not_taken_for_the_other_order(beams):
    beams.astype("<i2").tofile("a.s16")
    assert np.array_equal(read_raw("a.s16"), beams)


@pytest.mark.parametrize(
    "header", [b"{TYPE: SMU-WV,0}{CLOCK:2e8}", b"Digitizer 7, 200 MS/s, two channels\n"]
)
def test_an_unknown_header_is_not_read_as_samples(header):
    Path("a.cs16").write_bytes(header + A.astype("i2").tobytes())
    with pytest.raises(InputError, match="starts with a header"):
        read_raw("a.cs16")


def meta_sink_header(size, seconds):
    """As GNU Radio 3.10 serializes it, for complex floats."""
    values = {
        "strt": struct.pack(">BQ", 11, 150),
        "bytes": struct.pack(">BQ", 11, size),
        "cplx": b"\0",
        "type": struct.pack(">Bi", 3, 5),
        "size": struct.pack(">Bi", 3, 8),
        "rx_time": struct.pack(">BIBQBd", 12, 2, 11, 1_700_000_000, 4, seconds),
        "rx_rate": struct.pack(">Bd", 4, RATE),
        "version": struct.pack(">Bi", 3, 0),
    }
    pairs = (b"\x09\x07\x02\x00%c%b%b" % (len(key), key.encode(), v) for key, v in values.items())
    return b"".join(pairs) + b"\x06\x06"


@pytest.mark.parametrize("is_killed", [False, True])
def test_gnu_radio_s_file_meta_sink(is_killed):
    first, second = np.split((A + 1j * B).astype("c8").ravel(), [1000])

    def save(lost):
        header = meta_sink_header(0 if is_killed else second[lost:].nbytes, (1000 + lost) / RATE)
        parts = meta_sink_header(first.nbytes, 0), first, header, second[lost:]
        Path("a.cfile").write_bytes(b"".join(map(bytes, parts)))

    save(lost=0)
    assert np.array_equal(read_beams("a.cfile"), A + 1j * B)
    assert read_frames("a.cfile")[0].stamp_ns == 1_700_000_000 * 10**9
    save(lost=100)
    with pytest.warns(UserWarning, match="100 samples were lost"):
        assert np.array_equal(read_beams("a.cfile"), (A + 1j * B)[[0, 2, 3]])


@pytest.mark.parametrize("name", ["a.npy", "a.s16", "a.h5", "a.wav", "a.tdms"])
def test_a_file_that_shrinks_while_it_is_read_is_an_error(name):
    samples = np.tile(A.astype("i2").ravel(), 20)
    if name == "a.h5":
        with h5py.File(name, "w") as file:
            file["beat"] = samples
    elif name == "a.tdms":
        with nptdms.TdmsWriter(name) as file:
            for part in np.split(samples, 20):
                file.write_segment([nptdms.ChannelObject("g", "beat", part)])
    elif name == "a.wav":
        soundfile.write(name, samples, int(RATE))
    else:
        np.save(name, samples.reshape(-1, LENGTH)) if name == "a.npy" else samples.tofile(name)
    frames = open_capture(name, bench_config()).frames()
    os.truncate(name, 20_000)
    with pytest.raises(InputError, match=f"{name}: .*(became shorter|cut short)"):
        list(frames)


def test_samples_that_are_kept_are_never_read_over():
    np.save("a.npy", scans := noise(8, 1024, LENGTH).astype("f4"))
    frames = open_capture("a.npy", bench_config(**{"scan.columns": 32})).frames(4 << 20)
    kept = [frame.samples[0, 5:] for frame in frames if frame.scan % 3 == 0]
    assert np.array_equal(kept, scans[::3, 0, 5:])


def save_keysight(path, **channels):
    """Each row of a channel is a segment."""
    body = b""
    for label, beams in channels.items():
        for number, beam in enumerate(beams, 1):
            sizes = struct.pack("<5If3d2I", 140, 1, 1, LENGTH, 1, 0, 0, 1 / RATE, 0, 2, 1)
            body += sizes + struct.pack("<56x16sdI", label.encode(), number / 1e3, number)
            body += struct.pack("<IHHI", 12, 1, 4, 4 * LENGTH) + beam.astype("<f4").tobytes()
    count = sum(map(len, channels.values()))
    Path(path).write_bytes(b"AG10" + struct.pack("<II", 12 + len(body), count) + body)


def test_keysight_s_bin_with_segments():
    save_keysight("a.bin", **{"1": A, "2": B})
    assert np.array_equal(read_beams("a.bin", signal="CH1,CH2"), A + 1j * B)
    with pytest.raises(InputError, match="rate of 200000000"):
        read_beams("a.bin", signal="CH1", sample_rate=1e8, chirp_duration=4e-6)


def test_lecroy_s_sequence_has_a_beam_in_each_segment():
    codes, descriptor = np.pad(A, [(0, 0), (0, 2)]).astype("<i2"), bytearray(346)
    struct.pack_into("<16s16shhi", descriptor, 0, b"WAVEDESC", b"LECROY_2_3", 1, 1, 346)
    for offset, kind, value in [
        (60, "i", codes.nbytes),
        (116, "i", codes.size),
        (144, "i", len(codes)),
        (156, "f", 0.25),
        (176, "f", 1 / RATE),
    ]:
        struct.pack_into(f"<{kind}", descriptor, offset, value)
    Path("a.trc").write_bytes(b"#9000000000" + descriptor + codes.tobytes())
    assert np.array_equal(read_beams("a.trc"), A / 4)


def test_tektronix_s_isf():
    preamble = (
        f":WFMPRE:BYT_NR 2;BIT_NR 16;ENCDG BINARY;BN_FMT RI;BYT_OR MSB;NR_PT {A.size};PT_FMT Y;"
        f"XINCR 5.0E-9;XZERO 0;PT_OFF 0;YMULT 0.5;YOFF 0;YZERO 0;:CURVE #4{2 * A.size}"
    )
    Path("a.isf").write_bytes(preamble.encode() + A.astype(">i2").tobytes())
    assert np.array_equal(read_beams("a.isf"), A / 2)


def test_rohde_and_schwarz_s_samples_need_their_header_file():
    Path("a.Wfm.bin").write_bytes(struct.pack("<II", 4, A.size) + A.astype("<f4").tobytes())
    with pytest.raises(InputError, match=r"a\.bin: No such file"):
        read_beams("a.Wfm.bin")


def test_without_the_library_the_error_names_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "RigolWFM.agilent_agxx_bin", None)
    save_keysight("a.bin", **{"1": A})
    with pytest.raises(InputError, match=r"pip install RigolWFM$"):
        read_beams("a.bin")
