from pathlib import Path

import numpy as np
import pytest

from fmcw_lidar_ros import InputError
from fmcw_lidar_ros.config.tables import read_direction_table, read_sweep_table, write_sweep_table
from fmcw_lidar_ros.sensor.scan_pattern import ScanPattern

FROZEN = Path(__file__).parents[1] / "stored"
ROWS = np.array([[0, -2.5e8], [2e-6, 2.5e8], [4e-6, -2.5e8]])


def read(tmp_path, text, reader=read_sweep_table):
    (tmp_path / "t.csv").write_bytes(text if isinstance(text, bytes) else text.encode())
    return reader(tmp_path / "t.csv")


def test_the_frozen_files_open():
    assert np.array_equal(read_sweep_table(FROZEN / "sweep_v1.csv"), ROWS)
    assert read_direction_table(FROZEN / "directions_v1.csv")[0].tolist() == [-1.5, 0.25]


@pytest.mark.parametrize("name", ["t.csv", "t.npy"])
def test_a_written_table_reads_back_exactly(tmp_path, rng, name):
    rows = np.column_stack([np.sort(rng.random(50)), rng.normal(size=50)])
    write_sweep_table(tmp_path / name, rows)
    assert np.array_equal(read_sweep_table(tmp_path / name), rows)


@pytest.mark.parametrize(
    "text",
    [
        "0,-2.5e8\n2e-6,2.5e8\n4e-6,-2.5e8",
        "\ufefftime,frequency\r\n0,-2.5e8\r\n2e-6,2.5e8\r\n4e-6,-2.5e8\r\n",
        "time\tfrequency\r\n0\t-2,5E+08\r\n2E-06\t2,5E+08\r\n4E-06\t-2,5E+08\r\n".encode("utf-16"),
        "Sweep of laser 2;\n;\nZeit;Frequenz\n0,0;-2,5e8\n;\n\n0,000002;2,5e8\n4e-6;-2,5e8\n;\n",
        '"time","frequency"\n"0","-2,5e8"\n"0,000002","2,5e8"\n"4e-6","-2,5e8"\n',
        "# time frequency\n  0    -2.5e8\n 2e-6   2.5e8  # top\n 4e-6  -2.5e8\n",
        "0 -2,5e8\n0,000002 2,5e8\n0,000004 -2,5e8\n",
        "Frequency (MHz),Time (\u00b5s)\n-250,0\n250,2\n-250,4\n".encode("cp1252"),
        "Time,Frequency\nns,GHz\n0,-0.25\n2000,0.25\n4000,-0.25\n",
        "time_us,frequency_mhz\n# measured on the bench, warm\n0,-250\n2,250\n4,-250\n",
        ",time_s,frequency_hz,note\n0,0,-2.5e8,start\n1,2e-6,2.5e8,\n2,4e-6,-2.5e8,end\n",
        "Laser 2\ntime (us) frequency (MHz)\n0 -250\n2 250\n4 -250\n",
        "sep=;\n;time;frequency;\n;0;-250000000;\n;2e-6;250000000;\n;4e-6;-250000000;\n",
        'time,frequency\n0,"-250,000,000"\n2e-6,"250,000,000"\n4e-6,"-250,000,000"\n',
        "LECROYWR,1,Waveform\nSegments,1,SegmentSize,3\nSegment,TrigTime,TimeSinceSegment1\n"
        "#1,01-Jan-2024 10:00:00,0\nTime,Ampl\n0,-250e6\n2e-6,250e6\n4e-6,-250e6\n",
        "x-axis,1\nsecond,MHz\n0,-250\n2e-6,250\n4e-6,-250\n",
        "laserFreqMHz,time in microseconds\n-250,0\n250,2\n-250,4\n",
        "time,frequency\n0 s,-250 MHz\n2 \u00b5s,0.25GHz\n4e-6,-250 MHz\n",
        "x-axis,1\nsecond,MHz\n# measured today, warm\n0,-250\n2e-6,250\n4e-6,-250\n",
        "My sweep table\n0 -2.5e8\n2e-6 2.5e8\n4e-6 -2.5e8\n",
        "MHz,ns\n-250,0\n250,2000\n-250,4000\n",
        "# f_GHz t_us\n-0.25,0\n0.25,2\n-0.25,4\n",
        "point,t [us],f [MHz],amplitude\nA,0,-250,1\nB,2,250,1\nC,4,-250,1\n",
        "t_us;f_mhz\n0,000;-250,000\n2,000;250,000\n4,000;-250,000\n",
        "t,f\nus,MHz\n0,-250\nt,f\nus,MHz\n2,250\n4,-250\n",
        "MHz,ns\n-----\n-250,0\n250,2000\n-250,4000\n",
        "t_us   f_mhz\n----   -----\n0 -250\n2 250\n4 -250\n==========\n",
        "| t | f |\n|---|---|\n| us | MHz |\n| 0 | -250 |\n| 2 | 250 |\n| 4 | -250 |\n",
    ],
    ids=range(28),
)
def test_tables_as_people_save_them(tmp_path, text):
    assert read(tmp_path, text) == pytest.approx(ROWS, rel=1e-15, abs=0)


@pytest.mark.parametrize("table", [ROWS.T, np.asfortranarray(ROWS), ROWS.astype(">f8")])
def test_npy_in_any_layout(tmp_path, table):
    np.save(tmp_path / "t.npy", table)
    assert np.array_equal(read_sweep_table(tmp_path / "t.npy"), ROWS)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "no rows of numbers"),
        ("# version: 2\n0,1\n1,2\n2,1\n", "version 2"),
        ("time,frequency\n0,1\n1,#N/A\n2,1\n", "line 3: '#N/A' is not a number"),
        ("time,frequency\n0,\n1,2\n2,1\n3,1\n", "line 2"),
        ("time,frequency\nO,1\n1,2\n2,1\n3,1\n", "line 2"),
        ("time,frequency\n0,0,1,5\n1,0,2,5\n2,0,1,5\n", "decimal commas"),
        ("time,frequency\n0,1\n1,2,5\n2,1\n", "line 3 has 3 columns, not 2"),
        ("0,1,2\n1,2,3\n2,1,4\n", "3 columns; give two, or name time and frequency"),
        ("0,1\n2,2\n1,1\n", "does not increase at row 3"),
        ("time,frequency\nn/a,1\n1,2\n2,1\n3,1\n", "line 2: 'n/a'"),
        ("time,frequency\n#REF!,1\n1,2\n2,1\n3,1\n", "line 2: '#REF!'"),
        ("O,1\n1,2\n2,1\n3,1\n", "line 1: 'O'"),
        ("0,1\n1,nan\n2,1\n", "row 2"),
        ("time (min),frequency\n0,1\n1,2\n2,1\n", "unit 'min'"),
        ("0;1.500\n0,5;2.500\n1,5;1.250\n", "line 1: '1.500'"),
        ('t_us,f_khz\n0,"-250,000"\n2,"250,000"\n4,"-250,000"\n', "line 2: '-250,000' is ambig"),
        ("t_us;f_khz\n0;-250.000\n2;250.000\n4;-250.000\n", "line 2: '-250.000' is ambiguous"),
        ("x-axis,1\nsecond,Volt\n0,-1\n2e-6,1\n4e-6,-1\n", r"'1 \(Volt\)' is the frequency"),
        ("Time,Ampl\ns,V\n0,-1\n2e-6,1\n4e-6,-1\n", "unit 'v'"),
        ("time,voltage\n0,-1\n2e-6,1\n4e-6,-1\n", "none of 'time', 'voltage' is the frequency"),
        ("time_min,frequency\n0,1\n1,2\n2,1\n", "unit 'min'"),
        ("time,frequency (100 MHz)\n0,1\n1,2\n2,1\n", "unit '100 mhz'"),
        ("time,f_set,f_measured\n0,1,1\n1,2,2\n2,1,1\n", "each of 'f_set', 'f_measured'"),
    ],
)
def test_a_fault_is_named(tmp_path, text, message):
    with pytest.raises(InputError, match=f"t.csv: .*{message}"):
        read(tmp_path, text)


def test_npy_that_is_no_table_is_refused_unread(tmp_path):
    np.save(tmp_path / "t.npy", np.array([[{}, {}]] * 3))
    with pytest.raises(InputError, match="object"):
        read_sweep_table(tmp_path / "t.npy")
    np.lib.format.open_memmap(tmp_path / "t.npy", "w+", "f8", (10**7, 2))
    with pytest.raises(InputError, match="the limit is 100000"):
        read_sweep_table(tmp_path / "t.npy")


def test_directions_are_degrees_unless_the_header_says_radians(tmp_path):
    rows = read(tmp_path, "el [rad];az [rad]\n0,1;-0,2\n", read_direction_table)
    assert np.radians(rows) == pytest.approx(np.array([[-0.2, 0.1]]))
    with pytest.raises(InputError, match="direction 2 is azimuth 0, elevation 91"):
        read(tmp_path, "0,0\n0,91\n", read_direction_table)


@pytest.mark.parametrize(
    "text",
    [
        "elev,azim\n-5,20\n-5,30\n",
        "# el az\n-5,20\n-5,30\n",
        "Tilt angle (\u00b0);Pan angle (\u00b0)\n-5.000;20.000\n-5.000;30.000\n",
        "Channel,Elevation,Azimuth\n1,-5,20\n2,-5,30\n",
        "azimuthRad,elevationMdeg\n0.34906585,-5000\n0.52359878,-5000\n",
        "Scanner 2\n20,-5\n30,-5\n",
    ],
)
def test_directions_as_people_save_them(tmp_path, text):
    assert read(tmp_path, text, read_direction_table) == pytest.approx(
        np.array([[20, -5], [30, -5]])
    )


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("Channel,Elevation\n1,-5\n2,-4\n", "none of 'Channel', 'Elevation' is the azimuth"),
        ("# channel elevation\n1 -5\n2 -4\n", "is the azimuth"),
        ("theta,phi\n1,-5\n2,-4\n", "is the azimuth"),
        ("az_el,ring\n1,-5\n2,-4\n", "line 1: one heading names two columns"),
        ("azimuth_counts,elevation\n1,-5\n2,-4\n", "unit 'counts'"),
        ("-10,\n0,-2\n10,-3\n", "line 1 has an empty cell"),
        (",-1\n0,-2\n10,-3\n", "line 1 has an empty cell"),
        ("# el az\n-,,20\n-5,30\n", "line 2 has 3 columns"),
        ("0;-1\n5,-2\n10,-3\n15,-4\n", "line 1"),
        ("az,el\n0,-1\n---,---\n10,-3\n", "line 3: '---' is not a number"),
        ("-10\n0 -2\n10 -3\n", "line 1 has an empty cell"),
    ],
)
def test_directions_are_never_guessed(tmp_path, text, message):
    with pytest.raises(InputError, match=f"t.csv: .*{message}"):
        read(tmp_path, text, read_direction_table)


def test_a_unit_in_a_title_is_not_passed_over_in_silence(tmp_path):
    with pytest.warns(UserWarning, match="line 1 of a table mentions radians, but its .* in deg"):
        read(tmp_path, "# All angles in radians\n0.1,0.2\n", read_direction_table)


def test_a_table_of_directions_keeps_its_rings_only_if_they_fit():
    rows = [(5, 1), (-5, 2), (3, -1), (0, 0)]
    assert ScanPattern(columns=2, rings=2, directions=rows).rings == 2
    pattern = ScanPattern(directions=rows)
    assert (pattern.columns, pattern.rings, pattern.azimuth_deg) == (4, 1, (-5, 5))
    assert np.degrees(pattern.elevation) == pytest.approx([1, 2, -1, 0])


@pytest.mark.parametrize("comment", ["# time, roughly", "# time, frequency", "# f, t"])
def test_a_comment_does_not_displace_the_header(tmp_path, comment):
    (tmp_path / "t.csv").write_text(f"time_us,freq_mhz\n{comment}\n0,-250\n2,250\n4,-250\n")
    assert read_sweep_table(tmp_path / "t.csv")[1].tolist() == [2e-6, 250e6]
