import tracemalloc

import numpy as np
import pytest
from saved_files import (
    LENGTH,
    TIME,
    bench_config,
    keysight,
    noise,
    old_tektronix,
    read_beams,
    rows,
)

from fmcw_lidar_ros import InputError
from fmcw_lidar_ros.formats.captures.capture import open_capture

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

A, B = noise(2, LENGTH)
INDEX = range(LENGTH)
LECROY = (
    "LECROYHDO6104,1,Waveform\nSegments,{},SegmentSize,800\nSegment,TrigTime,TimeSinceSegment1\n"
)
INFINIIUM = ",Channel 1,Channel 2\nRevision:,0,0\nPoints:,800,800\nXInc:,5E-09,5E-09\nData:,\n"
TEKTRONIX = (
    "Model,MDO3014\nFirmware Version,1.20\n\nWaveform Type,ANALOG,ANALOG\n"
    "Sample Interval,5e-09,5e-09\nRecord Length,800,800\n,,\nLabel,,\nTIME,CH1,CH2\n"
)
# The text, and the key that picks A in it.
LAYOUTS = {
    "keysight": (keysight(TIME, A), ""),
    "keysight by number": (keysight(TIME, B, A), 2),
    "infiniium pairs": (INFINIIUM + rows("{:.8E},{},{:.8E},{}", TIME, B, TIME, A), "Channel 2"),
    "infiniium values": (INFINIIUM + rows(",{},{}", B, A), "channel2"),
    "old tektronix": (old_tektronix(TIME, A), "CH1"),
    "tektronix": (TEKTRONIX + rows("{:.4e},{},{}", TIME, B, A), "CH2"),
    "lecroy": (
        LECROY.format(1) + "#1,24-Feb-2021 16:34:36,0\nTime,Ampl\n" + rows("{:.7g},{}", TIME, A),
        "",
    ),
    "old rigol": ("X,CH1,CH2,\nSecond,Volt,Volt,\n" + rows("{:.7e},{},{},", TIME, A, B), "ch1"),
    "rigol": (
        "X,CH2,Start,Increment,\nSequence,Volt,-1.5e-06,5.000000e-09\n" + rows("{},{},", INDEX, A),
        "",
    ),
    "microseconds": ("Time;Channel A\n(us);(V)\n\n" + rows("{:.3f};{}", TIME * 1e6, A), ""),
    "decimal commas": ("t [s];U\n" + rows("{:.4e};{}", TIME, A).replace(".", ","), ""),
    "three digits of time": (keysight([float(f"{t:.2e}") for t in TIME], A), ""),
    "no header": (rows("{:.6e} {}", TIME, A), ""),
    "savetxt": ("# time a b\n" + rows("{:.18e} {:.18e} {:.18e}", TIME, A, B), "a"),
    "comment below the header": (
        "time,a,b\n# time, roughly, I think\n" + rows("{},{},{}", TIME, A, B),
        "a",
    ),
    "units in cells": ("t (ms),a (mV)\n" + rows("{:.3f} \u00b5s,{} V", TIME * 1e6, A), ""),
    "units in cells, and spaces": (rows("{:.0f} ns {:.0f} mV", TIME * 1e9, A * 1e3), ""),
    "footer": ("t,v\n" + rows("{},{}", TIME, A) + "\nEnd of data,\n", ""),
}


@pytest.fixture
def save(tmp_path):
    def write(text, name="scope.CSV", encoding="utf-8"):
        (tmp_path / name).write_bytes(text.encode(encoding))
        return tmp_path / name

    return write


@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_layout_gives_its_samples_and_tells_its_rate(save, layout):
    text, key = LAYOUTS[layout]
    assert np.array_equal(read_beams(save(text), signal=key), [A])
    windows = save(text.replace("\n", "\r\n"), "scope.dat", "utf-16")
    assert np.array_equal(read_beams(windows, signal=key), [A])
    with pytest.raises(InputError, match=r"rate of (200|199)\d{6}, but .* is 198000000"):
        read_beams(save(text), signal=key, sample_rate=198e6)


def test_no_column_with_units_in_its_cells_is_dropped(save):
    text = "I;Q\n# in phase; or not\n" + rows("{};{:.1f}mV", A, B * 1e3).replace(".", ",")
    assert np.array_equal(read_beams(save(text)), [A + 1j * B])
    with pytest.raises(InputError, match=r"dBm', whose unit is neither volts nor seconds"):
        read_beams(save("I,Q\n" + rows("{},{} dBm", A, B)))


@pytest.mark.parametrize("delimiter", ", \t;")
@pytest.mark.parametrize("beams", [1, 3, 40])
def test_beams_may_be_rows_or_columns(tmp_path, beams, delimiter):
    table = noise(beams, LENGTH)
    for stored in (table, table.T):
        np.savetxt(tmp_path / "a.txt", stored, "%d", delimiter)
        assert np.array_equal(read_beams(tmp_path / "a.txt"), table)


@pytest.mark.parametrize("delimiter", ", ")
def test_a_whole_record_may_be_one_row(tmp_path, delimiter):
    np.savetxt(tmp_path / "a.txt", noise(8, LENGTH).reshape(1, -1), delimiter=delimiter)
    assert np.array_equal(read_beams(tmp_path / "a.txt"), noise(8, LENGTH))


@pytest.mark.parametrize(("delimiter", "mark"), ["\t,", ";."])
def test_thousands_are_never_read_as_decimals(save, delimiter, mark):
    text = rows(f"{{}}{delimiter}{{:,.0f}}", INDEX, 5 * A).replace(",", mark)
    with pytest.raises(InputError, match="may mark decimals or thousands"):
        read_beams(save(text))


def test_complex_numbers_as_numpy_and_matlab_write_them(save, tmp_path):
    beams = noise(3, LENGTH, 2) @ [1, 1j] / 8
    for stored in (beams, beams.T, beams.ravel()):
        np.savetxt(tmp_path / "a.txt", stored)
        assert np.array_equal(read_beams(tmp_path / "a.txt"), beams)
    assert np.array_equal(read_beams(save(rows("{:g}{:+g}i", A, B))), [A + 1j * B])


def test_the_numbers_that_pandas_adds_are_no_samples(save):
    table = noise(5, LENGTH)
    for stored in (table, table.T):
        lines = [["", *range(stored.shape[1])], *([n, *row] for n, row in enumerate(stored))]
        text = "\n".join(",".join(map(str, line)) for line in lines)
        assert np.array_equal(read_beams(save(text), signal="*"), table)


def test_empty_cells_at_the_ends_leave_the_other_samples_in_place(save):
    (beam,) = read_beams(save(keysight(TIME, A + 5000, empty=(3, 2))))
    assert np.array_equal(beam[3:-2], A[3:-2] + 5000)
    assert beam[[0, 1, 2, -2, -1]] == pytest.approx(np.mean(A[3:-2]) + 5000)
    (beam,) = read_beams(save(keysight(TIME, A, empty=(400, 0))))
    assert np.isnan(beam[:400]).all()


def test_the_segments_of_a_sequence_are_beams(save):
    head = LECROY.format(2) + "#1,1-Jan-2021 10:00:00,0\n#2,1-Jan-2021 10:00:00,0.01\nTime,Ampl\n"
    first, second = rows("{:.7g},{}", TIME, A), rows("{:.7g},{}", TIME + 0.01, B)
    assert np.array_equal(read_beams(save(head + first + second)), [A, B])
    assert np.array_equal(read_beams(save(keysight(TIME, A) + keysight(TIME, B))), [A, B])


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("", "time jumps by 2 samples after sample 98"),
        ("-1.01E-06,\n", "line 101 has an empty cell between samples"),
        ("-1.01E-06,OVER\n", "line 101: 'OVER' is not a number"),
        ("-1.01E-06,1,5\n", "line 101 has more numbers"),
    ],
)
def test_a_fault_in_a_row_is_named(save, line, message):
    lines = keysight(np.arange(900) * 5e-9 - 1.5e-6, noise(900)).splitlines(keepends=True)
    lines[100] = line
    with pytest.raises(InputError, match=f"scope.CSV: .*{message}"):
        read_beams(save("".join(lines)))


def test_rows_that_are_out_of_order_are_refused(save):
    order = np.r_[:333, 334, 333, 335:LENGTH]
    with pytest.raises(InputError, match="its time goes back at sample 335"):
        read_beams(save(keysight(TIME[order], A[order])))


def test_times_are_never_taken_for_samples(save):
    with pytest.raises(InputError, match=r"has nothing for capture.signal"):
        read_beams(save("time (s),volts\n" + rows("{},", TIME)))


def test_a_faulty_first_row_is_no_title(save):
    with pytest.raises(InputError, match="line 2: 'n/a' is not a number"):
        read_beams(save("time,beat\nn/a,5\n" + rows("{},{}", TIME, A)))


def test_a_longer_text_takes_no_more_memory(save, monkeypatch):
    monkeypatch.setattr("fmcw_lidar_ros.inputs.text._BLOCK_CHARACTERS", 1 << 14)
    peaks = []
    for beams in (10, 10, 100):  # The first run also loads modules.
        path = save(rows("{}", A) * beams)
        tracemalloc.start()
        capture = open_capture(path, bench_config())
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
        assert sum(np.array_equal(frame.samples, [A]) for frame in capture.frames()) == beams
    assert peaks[2] < 1.5 * peaks[1]


@pytest.mark.parametrize(
    "header", ["Time,I,Q\n(us),(V),(mV)\n\n", "time_us,I [V],Q [mV]\n", "t (us),I,Q (mV)\n-,V,-\n"]
)
def test_channels_in_other_units_are_read_in_volts(save, header):
    text = header + rows("{:.3f},{},{}", TIME * 1e6, A, B * 1000)
    assert read_beams(save(text))[0] == pytest.approx(A + 1j * B)


@pytest.mark.parametrize(("length", "at_once"), [(LENGTH, 10**6), (830, 10**6), (830, 83)])
def test_keysight_s_segments_count_time_from_the_first_trigger(save, monkeypatch, length, at_once):
    monkeypatch.setattr("fmcw_lidar_ros.formats.captures.readers.text._TIMES_AT_ONCE", at_once)
    beams = noise(3, length)
    time = np.add.outer([0, 1.3e-3, 0.25], np.arange(length) * 5e-9 - 1e-6)
    text = f"Points per segment,{length}\n" + keysight(time.ravel(), beams.ravel())
    assert np.array_equal(read_beams(save(text)), beams[:, :LENGTH])


@pytest.mark.parametrize("name", ["I", "Q"])
def test_half_of_i_and_q_is_pointed_out(save, name):
    path = save(f"t,{name}\n" + rows("{},{}", TIME, A))
    with pytest.warns(UserWarning, match=f"'{name}' is only half of I and Q"):
        read_beams(path)
    assert np.array_equal(read_beams(path, real_valued=True), [A])


@pytest.mark.parametrize("before", ["", "1,2\n" * 1000])
def test_a_row_past_the_limit_is_refused_unparsed(save, before):
    with pytest.raises(InputError, match="line past the limit of 16,000,000"):
        read_beams(save(before + "1," * 8_000_000 + "1\n"))
