import contextlib
import os

import h5py
import nptdms
import numpy as np
import pytest
import soundfile
from saved_files import (
    LENGTH,
    RATE,
    TIME,
    bench_config,
    keysight,
    noise,
    read_beams,
    read_frames,
    rows,
    save_hdf5,
    save_mat73,
)
from scipy.io import savemat

from fmcw_lidar_ros import InputError
from fmcw_lidar_ros.config.config import load_config
from fmcw_lidar_ros.formats.captures.capture import lacks_scanner, open_capture

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

A, B, C, D = noise(4, 5, LENGTH)
DELAY = {"reference_delay": 5e-8}


def save_tdms(path, fs=None, **arrays):
    properties = {"wf_increment": 1 / fs} if fs else {}
    with nptdms.TdmsWriter(path) as writer:
        for part in range(2):
            halves = {name: np.array_split(a.ravel(), 2)[part] for name, a in arrays.items()}
            writer.write_segment(
                [nptdms.ChannelObject("Scope", *item, properties) for item in halves.items()]
            )


SAVERS = {
    "a.mat": lambda path, **arrays: savemat(path, arrays, appendmat=False),
    "struct.MAT": lambda path, **arrays: savemat(path, {"s": arrays}, False, do_compression=True),
    "v73.mat": save_mat73,
    "a.h5": save_hdf5,
    "groups.hdf5": lambda path, **arrays: save_hdf5(
        path, **{f"x/y/{k}": v for k, v in arrays.items()}
    ),
    "a.npz": np.savez,
    "packed.npz": np.savez_compressed,
    "a.tdms": save_tdms,
}


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("name", SAVERS)
def test_a_lone_array_is_read_in_any_shape(name):
    shapes = [np.ravel] if "tdms" in name else [np.ravel, np.array, np.transpose, np.vstack]
    for beams in (A, A + 1j * B):
        for shaped in (*shapes, lambda beams: beams.reshape(-1, 1)):
            SAVERS[name](name, beat=shaped(beams), fs=RATE)
            assert np.array_equal(read_beams(name), beams)
    with pytest.raises(InputError, match=r"rate of 200000000, but .* is 100000000"):
        read_beams(name, sample_rate=1e8, chirp_duration=4e-6)


@pytest.mark.parametrize("name", SAVERS)
def test_channels_are_picked_by_name_or_index_and_listed_if_not(name):
    SAVERS[name](name, a=A, b=B, c=C, d=D)
    assert np.array_equal(read_beams(name, signal="B"), B)
    assert np.array_equal(read_beams(name, signal=2, quadrature="0"), C + 1j * A)
    keys = {"signal": "a", "reference": "d", "scan.columns": 5, "scan.rings": 1} | DELAY
    assert np.array_equal(read_beams(name, "reference", **keys), D)
    keys |= {"quadrature": "b", "reference": "c, d"}
    assert np.array_equal(read_beams(name, "reference", **keys), C + 1j * D)
    for keys in ({}, {"signal": "e"}, {"signal": 4}):
        with pytest.raises(InputError, match=r"holds 0: '\S*a' \(.*\), 1: .* 3: '\S*d'"):
            read_beams(name, **keys)


@pytest.mark.parametrize("name", SAVERS)
def test_a_cut_file_is_named(name):
    SAVERS[name](name, beat=A)
    os.truncate(name, 200)
    with pytest.raises(InputError, match=name):
        read_beams(name)


@pytest.mark.parametrize("order", "CF")
def test_beams_are_gathered_from_a_wide_array(order, monkeypatch):
    monkeypatch.setattr("fmcw_lidar_ros.formats.captures.stored._MAX_SPAN_BYTES", 1 << 16)
    beams = noise(40, LENGTH)
    np.save("a.npy", np.array(beams.T, order=order))
    capture = open_capture("a.npy", bench_config(**{"scan.columns": 1, "scan.rings": 1}))
    assert np.array_equal([frame.samples[0] for frame in capture.frames(4 << 20)], beams)


def test_a_damaged_tag_does_not_crash_scipy(tmp_path):
    savemat("a.mat", {"beat": A})
    data = bytearray((tmp_path / "a.mat").read_bytes())
    data[data.index(A.tobytes("F")) - 8] = 8
    (tmp_path / "a.mat").write_bytes(data)
    with pytest.raises(InputError, match="unknown type 8"):
        read_beams("a.mat")


def test_names_that_leave_no_choice_need_no_keys():
    np.savez("a.npz", t=TIME, Q=B, I=A)
    assert np.array_equal(read_beams("a.npz"), A + 1j * B)
    np.savez("a.npz", ref=B, beat=A)
    (frame, *_) = read_frames("a.npz", **DELAY)
    assert np.array_equal([frame.samples[0], frame.reference[0]], [A[0], B[0]])
    with pytest.warns(
        UserWarning, match=r"'ref' is not used, as sensor.reference_delay is not set"
    ):
        read_beams("a.npz", signal="beat")


@pytest.mark.parametrize("axis", [0, 1, 2])
def test_the_channels_of_one_array_go_by_index(axis):
    np.save("a.npy", np.stack([A, B, C], axis))
    assert np.array_equal(read_beams("a.npy", "reference", signal=2, reference=1, **DELAY), B)
    savemat("a.mat", {"data": np.stack([A.ravel(), B.ravel()], axis % 2), "other": C})
    assert np.array_equal(read_beams("a.mat", signal="data/1"), B)
    np.save("a.npy", np.stack([A.ravel(), B.ravel(), C.ravel()], axis % 2))
    with pytest.raises(InputError, match=r"with channels 0 to 2.*set capture\.signal"):
        read_beams("a.npy")


def test_a_data_set_for_each_beam_is_a_series():
    beams = noise(12, LENGTH)
    with h5py.File("a.h5", "w") as file:
        for channel, values in ((1, -beams), (2, beams)):
            group = file.create_group(f"Waveforms/Channel {channel}")
            group.attrs["XInc"] = 1 / RATE
            group.update({f"Channel {channel} Seg{n + 1}Data": v for n, v in enumerate(values)})
    assert np.array_equal(read_beams("a.h5", signal="Channel 2"), beams)
    with pytest.raises(InputError, match=r"set capture.signal"):
        read_beams("a.h5")
    savemat("a.mat", {"shots": np.array([None, *beams[:3]], object)[1:]})
    assert np.array_equal(read_beams("a.mat", signal="shots"), beams[:3])


@pytest.mark.parametrize(
    ("subtype", "scale"), [("PCM_16", 1), ("PCM_24", 2**-15), ("PCM_32", 2**-15), ("FLOAT", 2**-15)]
)
def test_wav_of_any_depth(subtype, scale):
    soundfile.write("a.WAV", np.column_stack([A.ravel(), B.ravel()]) / 2**15, 48000, subtype)
    keys = {"sample_rate": 48000, "chirp_duration": 400 / 48000}
    assert read_beams("a.WAV", signal="right", **keys) == pytest.approx(B * scale, abs=scale / 10)
    with pytest.raises(InputError, match=r"0: 'left' .* 1: 'right'"):
        read_beams("a.WAV", **keys)
    with pytest.raises(InputError, match="rate of 48000,"):
        read_beams("a.WAV", signal=0)


@pytest.mark.parametrize(
    ("name", "dtype", "keys"),
    [
        ("a.cfile", "c8", {}),
        ("sink", "c8", {}),
        ("a.f32", "f4", {}),
        ("a.dat", "f4", {"real_valued": True}),
        ("a.BIN", "i2", {"real_valued": True, "sample_format": "int16"}),
        ("a.s16", "i2", {}),
    ],
)
def test_raw_binary_goes_by_its_ending_or_the_config(name, dtype, keys):
    beams = A + 1j * B if dtype == "c8" else A
    beams.astype(dtype).tofile(name)
    keys = {"sensor.real_valued" if key == "real_valued" else key: v for key, v in keys.items()}
    frames = open_capture(name, load_config(None, {"sensor.periods": 1} | keys)).frames()
    found = np.concatenate([frame.samples for frame in frames])
    assert np.array_equal(found @ [1, 1j] if dtype == "c8" else found, beams)


def test_raw_binary_of_another_type_is_refused():
    A.astype("i2").tofile("a.bin")
    with pytest.raises(InputError, match="set sample_format to int16"):
        read_beams("a.bin")


class Trap:
    def __reduce__(self):
        return os.mkdir, ("unpickled",)


def test_nothing_is_unpickled():
    np.save("a.npy", np.array([Trap()] * 40))
    with pytest.raises(InputError, match="Pickled objects are never loaded"):
        read_beams("a.npy")
    np.savez("a.npz", settings=np.array(Trap()), beat=A)
    assert np.array_equal(read_beams("a.npz"), A) and not os.path.exists("unpickled")


@pytest.mark.parametrize("name", ["struct.MAT", "a.tdms"])
def test_what_cannot_be_streamed_has_a_limit(name, monkeypatch):
    monkeypatch.setattr("fmcw_lidar_ros.formats.captures.channel.MAX_LOADED_BYTES", 1 << 20)
    SAVERS[name](name, beat=np.zeros((400, LENGTH)))
    with pytest.raises(InputError, match="the limit is 1 MiB"):
        read_beams(name)


def test_a_folder_is_a_series_in_natural_order(tmp_path):
    (tmp_path / "run").mkdir()
    names = [f"run/scope_{number}.csv" for number in (2, 9, 10, 11, 100)]
    for name, beam in zip(names, A, strict=True):
        (tmp_path / name).write_text(keysight(TIME, beam))
    strays = {"README.txt": "10 m", "c.yaml": "a: 1", "._scope_2.csv": "", "setup.txt": "CH1 2 V"}
    for name, text in (strays | {"out.csv": "beam,time,range,velocity\n"}).items():
        (tmp_path / "run" / name).write_text(text)
    for path in ("run", "run/scope_*.csv", sorted(names)):
        assert np.array_equal(read_beams(path), A)
    assert [(f.scan, f.stamp_ns) for f in read_frames("run")] == [(n, n * 10**8) for n in range(5)]
    frames = read_frames("run", **{"scan.columns": 5, "scan.rings": 1})
    assert [(f.scan, *f.beam) for f in frames] == [(0, n) for n in range(5)]
    (tmp_path / "run/dark.csv").write_text(keysight(TIME, B[0]))
    with pytest.warns(UserWarning, match=r"left out dark.csv"):
        assert np.array_equal(read_beams("run"), A)


def test_a_channel_may_have_files_of_its_own(tmp_path):
    (tmp_path / "lab").mkdir()
    for number in range(5):
        for channel, beams in ((1, A), (2, B)):
            text = "Time,Ampl\n" + rows("{},{}", TIME, beams[number])
            (tmp_path / f"lab/C{channel}--Trace--0000{number}.csv").write_text(text)
    with pytest.raises(InputError, match="two channels of an oscilloscope"):
        read_beams("lab")
    (tmp_path / "lab/c.yaml").write_text("sensor.reference_delay: 5e-8\ncapture.reference: C2*.csv")
    frames = list(open_capture("lab", load_config("lab/c.yaml")).frames())
    assert np.array_equal([(f.samples[0], f.reference[0]) for f in frames], np.stack([A, B], 1))
    with pytest.raises(InputError, match="names 5 files, but the capture has 1"):
        open_capture("lab/C1--Trace--00000.csv", load_config("lab/c.yaml"))


def test_a_variable_may_be_named_like_its_folder(tmp_path):
    (tmp_path / "data").mkdir()
    savemat("data/1.mat", {"data": A, "other": B})
    assert np.array_equal(read_beams("data", signal="data"), A)


def test_a_record_a_little_longer_than_a_beam_gives_that_beam():
    for name, seed in (("beat.txt", 1), ("mzi.txt", 2), ("other.txt", 3)):
        np.savetxt(name, noise(806, seed=seed))
    for path, keys in (("beat.txt", {}), (".", {"signal": "beat.txt"})):
        (frame,) = read_frames(path, reference="mzi.txt", **DELAY, **keys)
        assert np.array_equal(frame.samples[0], noise(806, seed=1)[:800])
        assert np.array_equal(frame.reference[0], noise(806, seed=2)[:800])
    with pytest.raises(InputError, match=r"other.txt would not be read"):
        read_frames("other.txt", signal="beat.txt")
    with pytest.warns(UserWarning, match="206 samples are left over after 1 beam of 600"):
        read_frames("beat.txt", chirp_duration=1.5e-6)


def test_a_reference_and_its_delay_go_together():
    np.savetxt("a.txt", A[0])
    with pytest.raises(InputError, match="reference_delay is 5e-08, but no channel"):
        read_beams("a.txt", **DELAY)
    with pytest.raises(InputError, match=r"capture.reference is set, but sensor.reference_delay"):
        read_beams("a.txt", reference=1)
    np.savez("a.npz", a=A + 1j, b=B.astype(np.int16), c=C[:4])
    with pytest.raises(InputError, match="both must be real, or both I/Q"):
        read_beams("a.npz", signal="a", reference="b", **DELAY)
    with pytest.raises(InputError, match="they must hold the same beams"):
        read_beams("a.npz", signal="b", reference="c", **DELAY)
    with pytest.raises(InputError, match="name the same channel"):
        read_beams("a.npz", signal="b", reference=1, **DELAY)


def test_a_reference_of_another_type_and_its_signal_both_become_floats():
    """Packets and messages hold both channels in one type."""
    np.savez("a.npz", a=A.astype(np.int16), b=B / 8)
    frame = read_frames("a.npz", signal="a", reference="b", **DELAY)[0]
    assert frame.samples.dtype == frame.reference.dtype == np.float32
    assert np.array_equal([frame.samples[0], frame.reference[0]], [A[0], B[0] / 8])


def test_a_reference_that_is_much_shorter_than_the_signal_is_refused():
    np.savez("a.npz", a=A.ravel(), b=B[:4].ravel())
    with pytest.raises(InputError, match="they must hold the same beams"):
        read_beams("a.npz", signal="a", reference="b", **DELAY)


@pytest.mark.parametrize("keys", [{}, {"reference": "a.txt"}, {"reference": 0}])
def test_a_calibration_needs_only_the_reference(keys):
    np.savetxt("a.txt", A[0])
    (frame,) = open_capture("a.txt", bench_config(**DELAY, **keys), needs_signal=False).frames()
    assert np.array_equal(frame.reference, A[:1])


@pytest.mark.parametrize(
    ("name", "beams", "keys", "is_bench"),
    [
        ("a.npy", A + 1j, {}, True),
        ("a.npy", A, {"method": "periodogram"}, True),
        ("a.npz", A + 1j, {"scan.rate": 2}, True),
        ("a.npy", A + 1j, {"scan.columns": 128}, False),
    ],
)
def test_only_the_config_gives_a_capture_a_scanner(name, beams, keys, is_bench):
    (np.save if name == "a.npy" else np.savez)(name, beams)
    config = load_config(None, {"sensor.sample_rate": RATE} | keys)
    with contextlib.nullcontext() if is_bench else pytest.warns(match="5 of the 4096 beams"):
        capture = open_capture(name, config)
    assert lacks_scanner(capture, config) == is_bench
    assert capture.description.scan.beams == (1 if is_bench else 4096)
    assert (next(capture.frames()).azimuth[0] == 0) == is_bench


@pytest.mark.parametrize("name", ["a.wav", "a.tdms"])
def test_a_cut_between_two_beams_is_not_passed_over(name):
    samples = noise(3 * LENGTH).astype(np.int16)
    if name == "a.wav":
        soundfile.write(name, samples, int(RATE))
    else:
        with nptdms.TdmsWriter(name) as file:
            file.write_segment([nptdms.ChannelObject("g", "a", samples)])
    os.truncate(name, os.path.getsize(name) - 2 * LENGTH)
    with pytest.warns(UserWarning, match="cut short after 2 beams"):
        assert np.array_equal(read_beams(name).ravel(), samples[: 2 * LENGTH])


@pytest.mark.parametrize("save", [np.savez, np.savez_compressed])
def test_an_altered_npz_is_refused(save, tmp_path):
    save(path := tmp_path / "a.npz", a=noise(3, LENGTH))
    data = bytearray(path.read_bytes())
    data[len(data) // 2] ^= 1
    path.write_bytes(data)
    with pytest.raises(InputError, match=r"a.npz: .*damaged"):
        read_beams(path)
