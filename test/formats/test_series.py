"""Several files as one capture: their order, and the beams' places when one is lost."""

import datetime
import os
import warnings
from pathlib import Path

import numpy as np
import pytest
from saved_files import LENGTH, TIME, keysight, noise, read_beams, read_frames

from fmcw_lidar_ros import InputError
from fmcw_lidar_ros.cli.main import main

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

BEAMS = noise(6, LENGTH)
SCANNER = {"scan.columns": 6, "scan.rings": 1}


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def places(path, **keys):
    return [6 * f.scan + int(beam) for f in read_frames(path, **SCANNER, **keys) for beam in f.beam]


@pytest.mark.parametrize(
    "names",
    [
        "1700000000.05 1700000000.25 1700000000.5 1700000000.75 1700000001 1700000001.125",
        "run1.8 run1.9 run1.10 run1.11 run2.1 run2.2",
        "t_120057 t_120058 t_120059 t_120100 t_120101 t_120103",
        "12-00-57 12-00-58 12-00-59 12-01-00 12-01-02 12-01-03",
        "s1_b0 s1_b1 s1_b2 s2_b0 s2_b1 s2_b2",
        "wall_1m wall_2m wall_5m wall_10m wall_20m wall_50m",
    ],
)
def test_names_give_the_order_and_only_a_counter_shows_a_gap(names):
    for name, beam in zip(names.split(), BEAMS, strict=True):
        np.save(f"{name}.npy", beam)
    for path in (".", "*.npy"):
        assert np.array_equal(read_beams(path), BEAMS) and places(path) == [*range(6)]


@pytest.mark.parametrize(
    ("lost", "content", "path"),
    [
        (2, None, "."),
        (4, None, "*.csv"),
        (0, "", "*.csv"),
        (3, "", "."),
        (0, "x-axis,1\nsecond,Volt\n", "."),
    ],
)
def test_beams_keep_their_places_past_a_file_that_is_empty_or_missing(lost, content, path):
    for number, beam in enumerate(BEAMS):
        if (text := content if number == lost else keysight(TIME, beam)) is not None:
            Path(f"scope_{number + 8}.csv").write_text(text)
    kept = [number for number in range(6) if number != lost]
    with pytest.warns(UserWarning, match=f"1 file .* empty or missing, first before .*_{lost + 9}"):
        assert places(path) == kept and np.array_equal(read_beams(path), BEAMS[kept])


@pytest.mark.parametrize("unit", [1, 10**9])
def test_a_pause_in_the_times_of_names_is_a_loss_only_if_the_scan_lacks_it(unit):
    def save(seconds):
        np.save(f"{(1_700_000_000 + seconds) * unit:.2f}.npy", BEAMS[0])

    for seconds in (0, 0.26, 0.74, 1.01, 1.25):
        save(seconds)
    with pytest.warns(UserWarning, match="missing, first before 1700000000.?7"):
        assert places(".") == [0, 1, 3, 4, 5]
    save(1.5)
    assert places(".") == [*range(6)]


@pytest.mark.parametrize(
    "form",
    ["%Y-%m-%d_%H-%M-%S", "run2 %Y%m%dT%H%M%S.%f", "%Y%m%d%H%M%S", "%Y%m%d_%H%M", "%H%M%S", "%F"],
)
def test_a_gap_among_dates_is_seen(form):
    step = datetime.timedelta(minutes=1440 if form == "%F" else 1)
    for number in (0, 1, 3, 4, 5):
        time = datetime.datetime(2024, 2, 27, 12, 58, 7) + number * step
        np.save(f"{time:{form}}.npy", BEAMS[number])
    with pytest.warns(UserWarning, match="missing, first before"):
        assert places(".") == [0, 1, 3, 4, 5]


@pytest.mark.parametrize("first", [1, 2])
def test_a_series_that_may_lack_its_first_file_is_refused_until_an_empty_one_tells(first):
    for number in range(first, first + 5):
        np.save(f"b{number}.npy", BEAMS[0])
    with pytest.raises(InputError, match=f"lacks 1 of a scan's files, before b{first}.npy or"):
        places(".")
    for empty, kept in ((first - 1, [1, 2, 3, 4, 5]), (first + 5, [0, 1, 2, 3, 4])):
        Path(f"b{empty}.npy").touch()
        with pytest.warns(UserWarning, match="empty or missing|ends after"):
            assert places(".") == kept
        os.remove(f"b{empty}.npy")


def test_any_other_series_that_ends_in_a_scan_is_told_of_missing_files():
    for number in range(40, 45):
        np.save(f"b{number}.npy", BEAMS[0])
    with pytest.warns(UserWarning, match="earlier files are missing"):
        places(".")


def test_a_table_of_beams_shows_the_gap():
    for number in (0, 1, 3, 4):
        np.save(f"b{number}.npy", BEAMS[:2])
    Path("c.yaml").write_text("sensor.periods: 1")
    warnings.simplefilter("ignore")
    assert main(["process", "b*.npy", "--config", "c.yaml", "-o", "t.npy"]) == 0
    table = np.load("t.npy")
    assert table["beam"].tolist() == [0, 1, 2, 3, 6, 7, 8, 9]
    assert table["time"] == pytest.approx(table["beam"] / 10)


def test_a_file_that_is_cut_short_moves_no_later_beam():
    for number in range(3):
        np.save(f"{number}.npy", BEAMS)
    os.truncate("1.npy", os.path.getsize("1.npy") - 9000)
    with pytest.warns(UserWarning, match="cut short after 4 beams"):
        assert places(".") == [*range(10), *range(12, 18)]


def test_a_gap_of_unknown_length_is_refused():
    for number, count in {0: 2, 1: 3, 2: 1, 4: 2}.items():
        np.save(f"{number}.npy", BEAMS[:count])
    with pytest.raises(InputError, match="directions are not known"), pytest.warns(UserWarning):
        places(".")


def test_channels_that_lack_different_files_are_not_paired():
    for number in range(5):
        np.save(f"i{number + (number > 1)}.npy", BEAMS[0])
        np.save(f"q{number + (number > 2)}.npy", BEAMS[1])
    with pytest.raises(InputError, match="lack different files"), pytest.warns(UserWarning):
        read_beams("i*.npy", quadrature="q*.npy")


@pytest.mark.parametrize("size", [4096, 1920, 1001])
def test_a_raw_stream_that_was_split_by_size_is_joined(size):
    data = BEAMS.astype("i2").tobytes()
    for number, start in enumerate(range(0, len(data), size)):
        Path(f"part{number}.s16").write_bytes(data[start : start + size])
    with pytest.warns(UserWarning, match="read as one stream"):
        assert np.array_equal(read_beams(".", **SCANNER), BEAMS)
    if size == 1920:  # Five equal files could as well hold a beam each.
        with pytest.raises(InputError, match="may be a record, or the first part"):
            read_beams(".")
    if size < 4096:
        os.remove("part2.s16")
        with pytest.raises(InputError, match="split by size"), pytest.warns(UserWarning):
            read_beams(".", **SCANNER)


@pytest.mark.parametrize("length", [816, 1024])
def test_raw_records_of_a_digitizer_each_start_a_beam(length):
    warnings.filterwarnings("ignore", "224 samples are left over")
    for number, beam in enumerate(BEAMS):
        np.resize(beam, length).astype("i2").tofile(f"{number}.s16")
    assert np.array_equal(read_beams("."), BEAMS)


@pytest.mark.parametrize("is_last_cut", [False, True])
@pytest.mark.parametrize("name", ["{}.f32", "{}.cf32"])
def test_the_beat_tells_records_from_a_stream_of_the_same_sizes(rng, name, is_last_cut):
    def save(samples):
        stored = samples.astype("c8") if "c" in name else samples.real.astype("f4")
        for number, part in enumerate(stored.reshape(8, 1000)):
            part[: 900 if is_last_cut and number == 7 else None].tofile(name.format(number))
        return stored

    warnings.simplefilter("ignore")
    beat = np.exp(0.7j * np.arange(8000)) + rng.normal(0, 0.03, (8000, 2)) @ [1, 1j]
    records = save(beat.reshape(8, -1) * np.exp(2j * np.pi * rng.random((8, 1))))
    assert np.array_equal(read_beams("."), records[:, :LENGTH])
    stream = save(beat).reshape(10, LENGTH)
    assert np.array_equal(read_beams(".", **{"scan.columns": 10, "scan.rings": 1})[:9], stream[:9])
