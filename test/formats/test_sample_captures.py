import json
import os
import tarfile
from pathlib import Path

import numpy as np
import pytest
import sigmf
from stored_iq import (
    BEAMS,
    CONFIG,
    OTHER,
    START_NS,
    all_samples,
    joined_samples,
    make_frames,
    write_config,
    write_sigmf,
)

from fmcw_lidar_ros import InputError
from fmcw_lidar_ros.config.config import load_config
from fmcw_lidar_ros.formats.captures.capture import open_capture
from fmcw_lidar_ros.formats.captures.sigmf_writer import SigmfWriter

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

FROZEN = Path(__file__).parents[1] / "stored"
SCAN = 800 * BEAMS
NUMBERS = [f"{n}_{e}e" for n in ("i16", "u16", "i32", "u32", "f32", "f64") for e in "lb"]


def beams_of(path):
    return [(f.scan, int(beam)) for f in open_capture(path, CONFIG).frames() for beam in f.beam]


def test_the_frozen_capture_opens():
    (frame,) = open_capture(FROZEN / "capture_v1.sigmf-meta", load_config()).frames()
    assert frame.stamp_ns == START_NS and frame.description.sensor.chirp_duration == 8e-8
    assert np.array_equal(frame.samples, np.arange(128).reshape(2, 32, 2))


@pytest.mark.parametrize("number", [*NUMBERS, "i8", "u8"])
@pytest.mark.parametrize("kind", "cr")
def test_every_datatype_gives_the_same_samples(tmp_path, kind, number):
    samples = all_samples(1) if kind == "c" else all_samples(1)[..., 0]
    bits = int(number[1:].split("_")[0])
    stored = samples.astype(np.int64) + (2 ** (bits - 1) if number[0] == "u" else 0)
    dtype = f"{'>' if number.endswith('be') else '<'}{number[0]}{bits // 8}"
    capture = open_capture(write_sigmf(tmp_path / "a", stored.astype(dtype), kind + number), CONFIG)
    found = joined_samples(capture)
    assert found.dtype in (np.int16, np.float32) and np.array_equal(found, samples)
    assert capture.description.sensor.real_valued == (kind == "r") and capture.progress == 1


@pytest.mark.parametrize("ending", [".sigmf", ".sigmf.gz", ".sigmf.xz", ".sigmf.zip"])
def test_archives_of_the_sigmf_library_open_and_loop(tmp_path, ending):
    sigmf.fromfile(write_sigmf(tmp_path / "a", all_samples(1))).tofile(tmp_path / f"b{ending}")
    capture = open_capture(tmp_path / f"b{ending}", CONFIG)
    for _ in range(2):
        assert np.array_equal(joined_samples(capture), all_samples(1))
    os.truncate(tmp_path / f"b{ending}", 5000)
    with pytest.raises(InputError, match="cut short"):
        open_capture(tmp_path / f"b{ending}", load_config())


@pytest.mark.parametrize("ending", [".sigmf", ".sigmf.gz", ".sigmf.xz"])
@pytest.mark.parametrize("is_meta_lost", [False, True])
def test_a_cut_archive_gives_its_whole_beams(tmp_path, ending, is_meta_lost):
    meta, path = write_sigmf(tmp_path / "a", all_samples()), tmp_path / f"b{ending}"
    with tarfile.open(path, f"w:{ending[7:]}") as archive:
        for part in sorted(tmp_path.glob("a.*"), reverse=not is_meta_lost):
            archive.add(part, f"a/{part.name}")
    os.truncate(path, path.stat().st_size * 5 // 6)
    config = load_config(write_config(meta.with_name("c.yaml"), sample_format="int16"))
    with pytest.warns(UserWarning, match="cut short") as said:
        found = joined_samples(open_capture(path, config))
    assert 2 * BEAMS < len(found) < 3 * BEAMS and np.array_equal(found, all_samples()[: len(found)])
    assert ("read as ci16_le" in str(said[0].message)) == is_meta_lost
    if is_meta_lost:
        with pytest.raises(InputError, match=r"sigmf-meta is lost.*set sample_format to int16"):
            open_capture(path, CONFIG)


@pytest.mark.parametrize("ending", ["-data", "", ".gz", ".xz", ".zip"])
def test_altered_samples_are_refused_where_there_is_a_checksum(tmp_path, ending):
    path = tmp_path / f"b.sigmf{ending}"
    recording = sigmf.fromfile(write_sigmf(tmp_path / "b", all_samples(1)))
    recording.tofile(tmp_path / "b.sigmf-meta" if ending == "-data" else path, overwrite=True)
    assert np.array_equal(joined_samples(open_capture(path, CONFIG)), all_samples(1))
    data = bytearray(path.read_bytes())
    data[len(data) // 2] ^= 1
    path.write_bytes(data)
    with pytest.raises(InputError, match=r"do not match core:sha512|damaged"):
        open_capture(path, CONFIG)


def test_the_channels_of_a_compressed_archive_may_be_i_and_q(tmp_path):
    write_sigmf(tmp_path / "a", all_samples(), "ri16_le", num_channels=2)
    with tarfile.open(tmp_path / "b.sigmf.gz", "w:gz") as archive:
        for part in tmp_path.glob("a.*"):
            archive.add(part, part.name)
    keys = {"capture.signal": 0, "capture.quadrature": 1}
    config = load_config(write_config(tmp_path / "c.yaml", **keys))
    capture = open_capture(tmp_path / "b.sigmf.gz", config)
    assert np.array_equal(joined_samples(capture), all_samples())


def test_a_cut_recording_fails_its_hash_but_gives_its_beams(tmp_path):
    path = write_sigmf(tmp_path / "a", all_samples(1)[:5], sha512="0" * 128)
    with pytest.warns(UserWarning, match="core:sha512|ends after 5") as said:
        assert np.array_equal(joined_samples(open_capture(path, CONFIG)), all_samples(1)[:5])
    assert len(said) == 2


@pytest.mark.parametrize("offset", [SCAN, 5 * SCAN, (2**60 // SCAN) * SCAN])
@pytest.mark.parametrize("is_absolute", [True, False])
def test_an_offset_moves_no_sample(tmp_path, offset, is_absolute):
    captures = [{"sample_start": offset * is_absolute + start} for start in (0, 1234, SCAN + 1)]
    path = write_sigmf(tmp_path / "a", all_samples(), captures=captures, offset=offset)
    assert np.array_equal(joined_samples(open_capture(path, CONFIG)), all_samples())
    assert sigmf.fromfile(path).sample_count == 3 * SCAN


def test_an_offset_inside_a_scan_is_pointed_out(tmp_path):
    path = write_sigmf(tmp_path / "a", all_samples(1), captures=[{"sample_start": 7}], offset=7)
    with pytest.warns(UserWarning, match="core:offset is not a whole number of scans"):
        assert np.array_equal(joined_samples(open_capture(path, CONFIG)), all_samples(1))


@pytest.mark.parametrize("datatype", ["ci16", "cf32", "ru16", "ci16_be"])
def test_the_byte_order_is_the_sigmf_library_s(tmp_path, datatype):
    path = write_sigmf(tmp_path / "a", all_samples(2).astype("f4"), datatype)
    theirs = sigmf.fromfile(path, autoscale=False).read_samples(0, 800) - 2**15 * ("u" in datatype)
    ours = joined_samples(open_capture(path, CONFIG))[0]
    assert np.array_equal(ours @ [1, 1j] if ours.ndim == 2 else ours, theirs)


def test_endings_may_be_in_upper_case(tmp_path):
    write_sigmf(tmp_path / "a", all_samples(1))
    for part in list(tmp_path.iterdir()):
        part.rename(tmp_path / part.name.upper())
    with tarfile.open(tmp_path / "B.SIGMF.GZ", "w:gz") as archive:
        for part in tmp_path.glob("A.*"):
            archive.add(part, part.name)
    for path in tmp_path.iterdir():
        assert np.array_equal(joined_samples(open_capture(path, CONFIG)), all_samples(1))


def test_a_series_of_recordings_explains_itself(tmp_path):
    for name, description in (("a1", OTHER), ("a2", OTHER), ("b", CONFIG.description)):
        with SigmfWriter(tmp_path / name) as writer:
            writer.write(make_frames(1, 1, description)[0])
    frames = open_capture(tmp_path / "a*.sigmf-meta", load_config()).frames()
    assert [(frame.scan, frame.description) for frame in frames] == [(0, OTHER), (1, OTHER)]
    with pytest.warns(UserWarning, match="replaces its recorded sensor.bandwidth 400000000 by 3"):
        open_capture(tmp_path / "a*.sigmf-meta", load_config(None, {"sensor.bandwidth": 3e8}))
    with pytest.raises(InputError, match=r"b.sigmf-meta: describes another sensor"):
        list(open_capture(tmp_path / "*.sigmf-meta", load_config()).frames())


@pytest.mark.parametrize("pattern", ["take*", "take*.sigmf-data", "packed*", "TAKE*"])
def test_a_series_may_be_named_by_any_of_its_files(tmp_path, pattern):
    for scan, frame in enumerate(make_frames(2, parts=1)):
        with SigmfWriter(tmp_path / f"take{scan}") as writer:
            writer.write(frame)
        with tarfile.open(tmp_path / f"packed{scan}.sigmf.gz", "w:gz") as archive:
            for part in list(tmp_path.glob(f"take{scan}.*")):
                archive.add(part, part.name)
                if pattern == "TAKE*":
                    part.rename(tmp_path / part.name.upper())
    capture = open_capture(tmp_path / pattern, load_config())
    assert np.array_equal(joined_samples(capture), all_samples(2))


def test_many_channels_in_a_series_are_not_taken_for_beams(tmp_path):
    for name in ("a1", "a2"):
        write_sigmf(tmp_path / name, all_samples(1), num_channels=12)
    with pytest.raises(InputError, match=r"12 channels; set capture.signal"):
        open_capture(tmp_path, CONFIG)


def test_a_written_capture_is_valid_sigmf_and_explains_itself(tmp_path):
    frames = make_frames(2, description=OTHER)
    with SigmfWriter(tmp_path / "new" / "a") as writer:
        for frame in frames:
            writer.write(frame)
    theirs = sigmf.fromfile(writer.meta_path)
    theirs.validate()
    assert theirs.sample_count == 2 * SCAN
    for name in ("a", "a.sigmf-meta", "a.sigmf-data"):
        found = list(open_capture(tmp_path / "new" / name, load_config()).frames())
        assert [(f.stamp_ns, f.description) for f in found] == [
            (START_NS, OTHER),
            (START_NS + 10**8, OTHER),
        ]
    with pytest.raises(InputError, match="exists"):
        SigmfWriter(tmp_path / "new" / "a.sigmf-meta")


def test_headers_and_a_trailer_are_skipped(tmp_path):
    first, second = (part.tobytes() for part in np.split(all_samples(2), [30]))
    captures = [{"header_bytes": 3}, {"sample_start": 30 * 800, "header_bytes": 6}]
    data = b"abc" + first + b"header" + second + b"end"
    path = write_sigmf(tmp_path / "a", data, captures=captures, trailing_bytes=3, dataset="a.bin")
    (tmp_path / "a.sigmf-data").rename(tmp_path / "a.bin")
    assert np.array_equal(joined_samples(open_capture(path, CONFIG)), all_samples(2))


def test_a_segment_that_starts_inside_a_beam_loses_nothing(tmp_path):
    path = write_sigmf(tmp_path / "a", all_samples(1), captures=[{}, {"sample_start": 1234}])
    assert np.array_equal(joined_samples(open_capture(path, CONFIG)), all_samples(1))


@pytest.mark.parametrize(
    ("start", "lost", "indices"),
    [
        (2000, 2100, [50, 4150]),
        (2000, 2100, [None, 4100]),
        (2000, 2100, [50, 4150, None]),
        (SCAN, 2100, [0, SCAN + 2100]),
        (SCAN, SCAN, [None, 2 * SCAN]),
        (SCAN, 800, [0, SCAN + 800, 2 * SCAN + 800]),
    ],
)
def test_beams_keep_their_places_after_samples_that_were_lost(tmp_path, start, lost, indices):
    stream = np.delete(all_samples().reshape(-1, 2), slice(start, start + lost), axis=0)
    captures = [{"sample_start": n * start, "global_index": i} for n, i in enumerate(indices)]
    captures = [{key: v for key, v in each.items() if v is not None} for each in captures]
    path = write_sigmf(tmp_path / "a", stream, captures=captures)
    kept = [beam for beam in range(3 * BEAMS) if not start - 800 < beam * 800 < start + lost]
    with pytest.warns(UserWarning, match=f"{lost:,} samples were lost, .* scan {start // SCAN};"):
        assert beams_of(path) == [divmod(beam, BEAMS) for beam in kept]
        assert np.array_equal(joined_samples(open_capture(path, CONFIG)), all_samples()[kept])


def test_idle_time_between_triggers_is_no_loss(tmp_path):
    captures = [{"sample_start": 800 * n, "global_index": 5000 * n} for n in range(BEAMS)]
    path = write_sigmf(tmp_path / "a", all_samples(1), captures=captures)
    assert beams_of(path) == [(0, beam) for beam in range(BEAMS)]


@pytest.mark.parametrize(
    ("second", "stamps"),
    [("1970-01-01T05:30:07.25+05:30", [5, 7.25, 7.35]), ("1970-01-01T00:00:05Z", [5, 5.1, 5.2])],
)
def test_stamps_follow_the_segments_times_if_they_advance(tmp_path, second, stamps):
    captures = [{"datetime": "1970-01-01T00:00:05Z"}, {"sample_start": SCAN, "datetime": second}]
    capture = open_capture(write_sigmf(tmp_path / "a", all_samples(), captures=captures), CONFIG)
    assert [frame.stamp_ns / 1e9 for frame in capture.frames()] == stamps


def test_a_time_in_mid_scan_is_counted_back_to_the_start_of_the_scan(tmp_path):
    captures = [{}, {"sample_start": SCAN + SCAN // 2, "datetime": "1970-01-01T00:00:05Z"}]
    capture = open_capture(write_sigmf(tmp_path / "a", all_samples(), captures=captures), CONFIG)
    stamps = {frame.scan: frame.stamp_ns / 1e9 for frame in capture.frames()}
    assert stamps == pytest.approx({0: 4.85, 1: 4.95, 2: 5.05}, abs=1e-6)


def test_a_beam_that_a_header_parts_is_left_out(tmp_path):
    data, captures = all_samples(1).tobytes(), [{}, {"sample_start": 1000, "header_bytes": 4}]
    path = write_sigmf(tmp_path / "a", data[:4000] + b"head" + data[4000:], captures=captures)
    assert np.array_equal(
        joined_samples(open_capture(path, CONFIG)), np.delete(all_samples(1), 1, 0)
    )


@pytest.mark.parametrize("name", ["a.sigmf-data", "a.npy"])
def test_a_cut_capture_gives_its_whole_beams_and_warns(tmp_path, name):
    write_sigmf(tmp_path / "a", all_samples())
    np.save(tmp_path / "a.npy", all_samples())
    os.truncate(tmp_path / name, (2 * BEAMS + 5) * 3200 + 1001)
    with pytest.warns(UserWarning, match="ends after 5 of the 24 beams of scan 2"):
        capture = open_capture(tmp_path / name, CONFIG)
    assert np.array_equal(joined_samples(capture), all_samples()[: 2 * BEAMS + 5])


@pytest.mark.parametrize(
    ("info", "message"),
    [
        ({"sample_rate": 1e8}, "rate of 100000000, but .*sensor.sample_rate is 200000000"),
        ({"datatype": "ci12"}, "'ci12', not one such as"),
        ({"captures": [{}, {"sample_start": 9, "global_index": 10**18}]}, "more than a day"),
        ({"num_channels": 2}, "2 channels"),
        ({"num_channels": 12}, "12 channels; set capture.signal"),
        ({"version": "2.0.0"}, "version 2"),
        ({"dataset": "gone.bin"}, "gone.bin: No such file"),
        ({"trailing_bytes": 10**9}, "less than one beam"),
        ({"captures": [{"sample_start": -1}]}, "core:sample_start"),
    ],
)
def test_a_fault_in_sigmf_is_named(tmp_path, info, message):
    with pytest.raises(InputError, match=message):
        open_capture(write_sigmf(tmp_path / "a", all_samples(1), **info), CONFIG)


def test_a_capture_is_never_read_with_a_guessed_sensor(tmp_path):
    path = write_sigmf(tmp_path / "a", all_samples(1))
    with pytest.raises(InputError, match="does not say which sensor"):
        open_capture(path, load_config(None, {"method": "iff"}))
    path.write_text(json.dumps([1]), encoding="utf-16")
    with pytest.raises(InputError, match="not SigMF"):
        open_capture(path, CONFIG)


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize(
    "shape", [(-1, 800), (2, BEAMS, 800), (2, 6, 4, 800), (-1,), (1, -1), (-1, 1)]
)
@pytest.mark.parametrize("dtype", ["<i2", ">f4", "<c8", ">c16"])
def test_npy_in_any_layout(tmp_path, dtype, shape, order):
    samples = all_samples(2)
    stored = (samples @ [1, 1j]).reshape(shape) if "c" in dtype else samples.reshape(*shape, 2)
    np.save(tmp_path / "a.npy", stored.astype(dtype, order=order))
    assert np.array_equal(joined_samples(open_capture(tmp_path / "a.npy", CONFIG)), samples)


@pytest.mark.parametrize(
    ("array", "message"),
    [
        (np.zeros((700, 24), "c8"), "24 samples a beam, but the config's sensor takes 800"),
        (np.zeros((2, 20, 800), "c8"), "a scan of the config has 24 beams"),
        (np.zeros((0, 800), "c8"), "less than one beam"),
        (np.array(["I", "Q"]), "a capture is complex"),
    ],
)
def test_a_fault_in_npy_is_named(tmp_path, array, message):
    np.save(tmp_path / "a.npy", array)
    with pytest.raises(InputError, match=f"a.npy: .*{message}"):
        open_capture(tmp_path / "a.npy", CONFIG)


def test_a_cut_npy_in_fortran_order_is_refused(tmp_path):
    np.save(path := tmp_path / "a.npy", np.asfortranarray(all_samples() @ [1, 1j]))
    os.truncate(path, path.stat().st_size // 2)
    with pytest.raises(InputError, match="Fortran order, so every beam lacks its end"):
        open_capture(path, CONFIG)


@pytest.mark.parametrize(("shape", "length"), [((801,), 800), ((1, 801), 801)])
def test_only_a_row_may_round_a_beam_up(tmp_path, shape, length):
    np.save(tmp_path / "a.npy", np.ones(shape, "c8"))
    config = load_config(None, {"sensor.sample_rate": 200.1e6, "scan.columns": 1, "scan.rings": 1})
    assert joined_samples(open_capture(tmp_path / "a.npy", config)).shape == (1, length, 2)


def test_a_file_larger_than_memory_gives_its_first_frame(tmp_path):
    path = write_sigmf(tmp_path / "a", all_samples(1))
    os.truncate(tmp_path / "a.sigmf-data", 4 * SCAN * 2_000_000)  # 150 GB, all but 77 kB a hole.
    assert np.array_equal(next(open_capture(path, CONFIG).frames()).samples, all_samples(1))
    (tmp_path / "a.sigmf-data").unlink()


def triggers(kind, size):
    for n in range(BEAMS):
        stated = {"global_index": 5000 * n, "datetime": f"2025-01-01T00:00:00.{n:02d}Z"}
        yield {"sample_start": size * n} | {key: stated[key] for key in kind}


@pytest.mark.parametrize(
    ("kind", "size"),
    [((), 816), *(((key,), size) for key in ("global_index", "datetime") for size in (816, 1024))],
)
def test_each_trigger_s_segment_starts_a_beam(tmp_path, kind, size):
    padded = np.pad(all_samples(1), [(0, 0), (0, size - 800), (0, 0)], "reflect")
    path = write_sigmf(tmp_path / "a", padded, captures=triggers(kind, size))
    assert beams_of(path) == [(0, beam) for beam in range(BEAMS)]
    assert np.array_equal(joined_samples(open_capture(path, CONFIG)), all_samples(1))


def test_segments_that_are_said_to_follow_on_are_one_stream(tmp_path):
    captures = [{"sample_start": n, "global_index": n} for n in range(0, SCAN, 816)]
    path = write_sigmf(tmp_path / "a", all_samples(1), captures=captures)
    assert np.array_equal(joined_samples(open_capture(path, CONFIG)), all_samples(1))


def test_a_collection_holds_channels_or_whole_captures(tmp_path):
    def collect(*names):
        files = [f"{name}.sigmf-meta" for name in names]
        sigmf.SigMFCollection(files, base_path=tmp_path).tofile(tmp_path / names[0])
        return tmp_path / f"{names[0]}.sigmf-collection"

    for name, part in (("I", 0), ("Q", 1)):
        write_sigmf(tmp_path / name, all_samples()[..., part], "ri16_le")
    assert np.array_equal(joined_samples(open_capture(collect("Q", "I"), CONFIG)), all_samples())
    for scan, frame in enumerate(make_frames(2, parts=1)):
        with SigmfWriter(tmp_path / f"take{scan}") as writer:
            writer.write(frame)
    capture = open_capture(collect("take0", "take1"), load_config())
    assert np.array_equal(joined_samples(capture), all_samples(2))
