import numpy as np
import pytest
from scene_tools import make_scan

from fmcw_lidar_ros import Returns, Sensor
from fmcw_lidar_ros.cli.main import main
from fmcw_lidar_ros.estimation.status import STATUS_NAMES
from fmcw_lidar_ros.perception import health
from fmcw_lidar_ros.perception.fixed_echo import find_fixed_echo
from fmcw_lidar_ros.perception.health import Counters, find_trouble
from fmcw_lidar_ros.sensor.scan_pattern import ScanPattern

PATTERN = ScanPattern(columns=32, rings=8)


def returns_of(status):
    zero, no = np.zeros(len(status)), np.zeros(len(status), bool)
    return Returns(zero, zero, zero, zero, zero, zero, no, status)


def test_each_received_beam_is_counted_under_one_status():
    status = np.append(np.repeat(STATUS_NAMES, np.arange(1, 8)), ["unusable", "too_near"])
    second = np.array(["empty"] * 29 + ["valid"])
    counters = Counters()
    counters.add((returns_of(status), returns_of(second)), np.arange(30) != 28)
    assert [getattr(counters, f"{name}_beams") for name in STATUS_NAMES] == [2, 2, 3, 4, 5, 6, 7]
    assert (counters.beams, counters.points) == (29, 2)


@pytest.mark.parametrize(
    ("counts", "message"),
    [
        ({"unusable_beams": 60_000}, health.BROKEN),
        ({"too_near_beams": 60_000}, health.BLOCKED),
        ({"ambiguous_beams": 60_000}, health.AMBIGUOUS),
        ({"empty_beams": 50_000, "skipped_beams": 49_985}, health.DARK),  # With false alarms.
        ({"empty_beams": 99_900}, None),
        ({"too_far_beams": 100_000}, None),
        ({"unusable_beams": 100}, None),
    ],
)
def test_trouble_is_what_ails_most_beams(counts, message):
    trouble = find_trouble(Counters(beams=100_000, **counts), 1e-4)
    assert trouble == (message and (message, message == health.BROKEN))


def fixed_echo(rng, distance, velocity=0.0):
    scan = make_scan(PATTERN, distance + rng.normal(0, 0.01, PATTERN.beams), velocity)
    return find_fixed_echo(Sensor(), scan.returns, PATTERN.beams, scan.directions)


def test_a_fixed_echo_fills_most_beams_and_is_still(rng):
    beam = np.arange(PATTERN.beams)
    assert fixed_echo(rng, np.where(beam % 3, 1.5, beam)).range == pytest.approx(1.5, abs=0.02)
    assert fixed_echo(rng, np.where(beam % 3, np.nan, 1.5)) is None
    assert fixed_echo(rng, 1.5, velocity=3.0) is None


@pytest.mark.parametrize("distance", [0.5, 1.0, 3.0])
def test_a_near_wall_is_no_fixed_echo(distance, rng):
    assert fixed_echo(rng, distance / np.cos(PATTERN.azimuth) / np.cos(PATTERN.elevation)) is None


@pytest.mark.parametrize(
    ("flaw", "flag", "words"),
    [
        ("reflection_power: 1.0e+6", "", "warning: one still echo at 1.50 m"),
        ("reflection_power: 1.0e+6", "--table", "note: one still echo at 1.50 m"),
        ("tone_power: 1.0e+6", "", "warning: a steady tone at 2.5e+07 Hz"),
        ("tone_power: 0", "", ""),
    ],
)
def test_process_names_the_remedy(flaw, flag, words, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    keys = f"scan: {{columns: 16, rings: 4}}, receiver: {{{flaw}}}"
    (tmp_path / "c.yaml").write_text(f"/**: {{ros__parameters: {{{keys}}}}}")
    assert main(["simulate", "--config", "c.yaml", "--scans", "1", "-o", "a"]) == 0
    assert main(["process", "a.sigmf-meta", "-o", "p.csv", *flag.split()]) == 0
    messages = capsys.readouterr().err
    assert words in messages and ("set min_range to" in messages) == bool(words)
