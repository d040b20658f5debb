"""What the view shows of a scan and of a file, without a browser."""

import dataclasses
import re

import numpy as np
import pytest
from scene_tools import join_echoes, make_scan
from stored_iq import bag_records, write_bag
from view_scans import (
    DEAD,
    DRIVE,
    EMPTY,
    FAR,
    MOVER,
    OWN_SPEED,
    RANGES,
    ROAD,
    SETTINGS,
    SPEED,
    drive_frame,
    to_packet,
)

from fmcw_lidar_ros import Sensor
from fmcw_lidar_ros.config.config import load_config
from fmcw_lidar_ros.formats.captures.background import BackgroundFile
from fmcw_lidar_ros.formats.captures.capture import open_capture
from fmcw_lidar_ros.formats.captures.sigmf_writer import SigmfWriter
from fmcw_lidar_ros.perception.health import Report
from fmcw_lidar_ros.plots.beam_signal import fitted_beat, read_signal, spectrogram, spectrum
from fmcw_lidar_ros.simulation.echo import synthesize
from fmcw_lidar_ros.view import text
from fmcw_lidar_ros.view.colours import QUANTITIES, UNKNOWN, Scale
from fmcw_lidar_ros.view.picking import clicked_beam
from fmcw_lidar_ros.view.points import to_points
from fmcw_lidar_ros.view.scope import Scope
from fmcw_lidar_ros.view.timeline import Timeline

MARKUP = "<img src=x>"


@pytest.fixture(scope="module")
def packet():
    return to_packet(drive_frame(beams=slice(1, None)), MOVER, frame_id=MARKUP)


def test_points_lie_at_their_ranges_and_only_the_mover_has_a_speed_of_its_own(packet):
    points = to_points(packet)
    assert set(range(96)) - set(points.beam) == {0, EMPTY, DEAD, FAR}
    assert set(points.values) == set(QUANTITIES)
    np.testing.assert_allclose(
        np.linalg.norm(points.position, axis=1), RANGES[points.beam], atol=0.3
    )
    np.testing.assert_allclose(points.ego.velocity, [SPEED, 0, 0], atol=0.1)
    own = OWN_SPEED * (points.beam == MOVER)
    np.testing.assert_allclose(points.values["own speed"], own, atol=0.3)


def test_a_further_echo_lies_along_its_own_beam(packet):
    scan = join_echoes(make_scan(DRIVE.scan, RANGES), make_scan(DRIVE.scan, RANGES / 2))
    points = to_points(packet._replace(scan=scan))
    assert points.beam.tolist() == [*range(96)] * 2
    first = (scan.directions * RANGES).T
    np.testing.assert_allclose(points.position, np.vstack([first, first / 2]))


def test_a_velocity_that_is_not_measured_is_grey_and_never_zero():
    packet = to_packet(drive_frame(), settings=dataclasses.replace(SETTINGS, distance_only=True))
    points = to_points(packet)
    colours = Scale(QUANTITIES["velocity"]).paint(points.values["velocity"])
    assert len(colours) and (colours == UNKNOWN).all()
    assert "is not measured" in text.summary(packet, points.ego)
    assert "m/s" not in "".join(text.beam_lines(packet, int(points.beam[0])))


@pytest.mark.parametrize("name", QUANTITIES)
def test_a_scale_holds_still_ignores_a_ghost_and_matches_its_legend(name, rng):
    scale = Scale(QUANTITIES[name])
    scale.fit(np.append(rng.uniform(3, 17, 1000), 1e4))
    low, high = ends = scale.limits
    scale.paint(rng.uniform(40, 160, 1000))
    assert scale.limits == ends and low <= 3 and 17 <= high <= 20
    colours = scale.paint(np.linspace(*ends, len(scale.stops())))
    assert [f"#{colour.tobytes().hex()}" for colour in colours[::12]] == scale.stops()[::12]


def test_a_signed_scale_spans_what_only_approaches():
    scale = Scale(QUANTITIES["velocity"])
    scale.fit(np.linspace(-9, -3, 100))
    assert scale.limits == (-10, 10)


@pytest.mark.parametrize(
    ("beam", "words"),
    [
        (0, r"\(lost\): its samples never"),
        (EMPTY, r"\(empty\): nothing stands out"),
        (DEAD, r"\(unusable\): .* dead"),
        (FAR, r"\(too far\): .* max_range, 199 m"),
        (MOVER, r"Echo</b> (29\.9|30\.0)\d* . 0\.\d+ m, -\d\.\d+ . 0\.\d+ m/s, \d\d\.\d dB"),
    ],
)
def test_a_beam_gives_its_echo_or_the_reason_for_none(packet, beam, words):
    assert re.search(words, text.beam_lines(packet, beam)[-1])


def test_names_and_messages_stay_text(packet):
    summary = text.summary(packet, None)
    assert "92 points from 96 beams" in summary
    assert "1 empty, 1 lost, 1 too far, 1 unusable" in summary
    for shown in (summary, text.health([Report(MARKUP, "warn", MARKUP)])):
        assert "<img" not in shown and "&lt;img src=x&gt;" in shown
    assert text.plain("a\udcff") == "a?"


@pytest.mark.parametrize("eye", [(-20.0, 0.0, 8.0), (29.0, 0.0, 80.0), (5.0, 30.0, 15.0)])
@pytest.mark.parametrize("pattern", [ROAD.scan, dataclasses.replace(ROAD.scan, columns=64)])
def test_a_click_picks_the_point_or_the_gap_under_it(packet, pattern, eye, rng):
    """The second pattern's nearest neighbours are in other rings, and so at other ranges."""
    ranges = 1.8 / np.sin(np.maximum(-pattern.elevation, 0.01))
    road = np.flatnonzero(ranges < 30)
    beams = rng.choice(road, 40, replace=False)
    has_point = np.isin(np.arange(pattern.beams), np.setdiff1d(road, beams[:20]))
    scan = make_scan(pattern, np.where(has_point, ranges, np.nan))
    points = to_points(packet._replace(scan=scan))
    dots = 0.004 * points.values["range"]
    sights = (ranges * scan.directions).T[beams] + rng.uniform(-0.01, 0.01, (40, 3)) - eye
    sights /= np.linalg.norm(sights, axis=1, keepdims=True)
    assert [clicked_beam(scan, points, dots, eye, sight) for sight in sights] == beams.tolist()


@pytest.mark.parametrize("points", [0, 1, 96])
def test_a_click_picks_a_beam_however_few_points_or_gaps_there_are(packet, points):
    scan = make_scan(DRIVE.scan, np.where(np.arange(96) < points, 10.0, np.nan))
    shown, sight = to_points(packet._replace(scan=scan)), scan.directions[:, 50]
    assert clicked_beam(scan, shown, np.zeros(points), np.zeros(3), sight) == 50


@pytest.mark.parametrize("is_real", [False, True])
def test_the_fitted_frequency_runs_along_the_spectrograms_ridge(is_real, rng):
    sensor = Sensor(real_valued=is_real)
    iq = synthesize(Sensor(), np.array([20.0]), 5.0, 30.0, rng)
    signal = read_signal(sensor, iq.real if is_real else iq, None, None)
    decibels, fitted = spectrogram(sensor, signal.samples, 0.5), fitted_beat(signal.laser, 20, 5)
    ridge = decibels.argmax(axis=0) / len(decibels) - 0.5
    frequency, power = spectrum(signal.samples)
    peak = frequency[power.argmax()]
    if is_real:
        ridge, peak = np.abs(ridge), abs(peak)
    for chirp in (slice(50, 380), slice(450, 780)):
        assert np.median(ridge[chirp]) == pytest.approx(np.median(fitted[chirp]), abs=0.005)
    assert np.abs(fitted[[200, 600]] - peak).min() < 0.005


def test_the_scope_leaves_nothing_of_one_beam_in_the_next(packet):
    def draw(scope, beam):
        samples = drive_frame().samples[[beam]]
        return scope.draw(packet.scan, beam, read_signal(DRIVE.sensor, samples, None, None))

    def has_fit(picture):
        return bool(((picture[..., 0] > 200) & (picture[..., 1] < 100)).any())

    scope = Scope()
    first, *blank, again = (draw(scope, beam) for beam in (MOVER, EMPTY, DEAD, MOVER))
    assert has_fit(first) and not any(map(has_fit, blank))
    np.testing.assert_array_equal(first, again)


def timeline_of(path):
    config = load_config()
    timeline = Timeline(lambda: open_capture(path, config), config, BackgroundFile(config))
    timeline.read()
    return timeline


def test_a_pause_is_played_but_a_jump_of_the_clock_is_not(tmp_path):
    stamps = enumerate((10**9, 3 * 10**9, 10**12))
    frames = [dataclasses.replace(drive_frame(n), stamp_ns=stamp) for n, stamp in stamps]
    bag = write_bag(tmp_path / "drive", bag_records(frames))
    assert timeline_of(bag).times == pytest.approx([0.0, 2.0, 2.1])


def test_a_files_scans_and_samples_come_in_any_order(tmp_path):
    with SigmfWriter(tmp_path / "drive") as writer:
        for number in range(3):
            writer.write(drive_frame(number))
    timeline = timeline_of(writer.meta_path)
    assert timeline.times == pytest.approx([0.0, 0.1, 0.2]) and not timeline.fault
    assert [timeline.at(seconds) for seconds in (-1.0, 0.15, 9.0)] == [0, 1, 2]
    for index in (2, 0, 1, 1):
        distance = timeline.packet(index).scan.returns.range[MOVER]
        assert distance == pytest.approx(RANGES[MOVER] - index, abs=0.2)
        expected = drive_frame(index).samples[[MOVER]]
        np.testing.assert_array_equal(timeline.raw(index, MOVER).samples, expected)
