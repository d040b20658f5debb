"""The signal counts its own samples, so each beam tells where it was cut."""

import contextlib

import numpy as np
import pytest
import soundfile
from saved_files import RATE, bench_config, read_beams, read_frames
from scipy.signal import lfilter

from fmcw_lidar_ros import InputError
from fmcw_lidar_ros.sensor.sensor import beat_phase, samples_per_period
from fmcw_lidar_ros.simulation.echo import synthesize_channels

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

SWEEPS = ["triangular", "sinusoidal", "sawtooth"]
SIGN = "every velocity may have the wrong sign"


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def wandering(rng, first=333, count=20):
    return first + np.append(0, np.cumsum(800 + rng.integers(-2, 3, count - 1)))


def pulses(edges, width, rest=900):
    sync = np.zeros(edges[-1] + rest)
    for edge in edges:
        sync[edge : edge + width] = 1
    return sync


def cut_by(sync, **keys):
    np.savez("a.npz", clock=sync, count=np.arange(len(sync)))
    beams = read_beams("a.npz", signal="count", sync="clock", **keys)
    assert (np.diff(beams[:, :-3]) == 1).all()
    return beams[:, 0]


@pytest.mark.parametrize(
    ("width", "noise", "within"),
    [(400, 0, 0), (400, 0.1, 0), (400, 0.3, 2), (1, 0.03, 0), (10, 0.12, 1), (795, 0.05, 0)],
)
def test_square_waves_and_pulses_start_the_beams(rng, width, noise, within):
    edges = wandering(rng)
    sync = pulses(edges, width, 800)
    sync += noise * rng.normal(size=len(sync))
    assert cut_by(3.3 * sync - 7) == pytest.approx(edges, abs=within)


def test_edges_are_found_across_blocks(rng, monkeypatch):
    monkeypatch.setattr("fmcw_lidar_ros.formats.captures.cutting.sync._BLOCK", 1024)
    edges = wandering(rng, first=1024)
    assert np.array_equal(cut_by(pulses(edges, 400)), edges)


def test_a_glitch_and_a_lost_pulse_move_no_other_beam(rng):
    edges = np.delete(wandering(rng), 7)
    sync = pulses(edges, 20)
    sync[[100, edges[3] + 500, edges[9] - 60]] = 1
    assert np.array_equal(cut_by(sync), edges)


def test_a_record_may_begin_on_an_edge_and_end_with_a_short_period(rng):
    edges = wandering(rng, first=0)
    assert np.array_equal(cut_by(pulses(edges, 400, rest=798)), edges)
    assert np.array_equal(cut_by(pulses(edges, 400, rest=700)), edges[:-1])


def test_a_beam_may_be_several_periods_or_part_of_one(rng):
    edges = wandering(rng)
    assert np.array_equal(cut_by(pulses(edges, 400), periods=2), edges[::2])
    assert np.array_equal(cut_by(pulses(edges, 400), periods=0.25), edges)


def test_beams_keep_their_times(rng):
    edges = wandering(rng)
    cut_by(pulses(edges, 400))
    frames = read_frames("a.npz", signal="count", sync="clock")
    assert [frame.stamp_ns for frame in frames] == pytest.approx(edges / RATE * 1e9)


@pytest.mark.parametrize("pole", [0.999, 0.99])
def test_a_sound_card_s_drooping_sync_in_one_stereo_channel(rng, pole):
    edges = wandering(rng)
    sync = lfilter([1, -1], [1, -pole], pulses(edges, 400))
    sync = 12000 * sync + 200 * rng.normal(size=len(sync))
    soundfile.write("can.wav", np.int16([sync, np.arange(len(sync))]).T, 40000)
    beams = read_beams("can.wav", sync="left", sample_rate=40000, chirp_duration=0.01)
    assert np.array_equal(beams[:, 0], edges)


def test_a_sync_that_does_not_fit_is_named(rng):
    sync = pulses(wandering(rng), 100)
    with pytest.raises(InputError, match=r"rises every 80\d samples, but .* has 1600"):
        cut_by(sync, chirp_duration=4e-6)
    with pytest.warns(UserWarning, match="has 600"):
        cut_by(sync, chirp_duration=1.5e-6)
    with pytest.raises(InputError, match="is constant"):
        cut_by(0 * sync)
    with pytest.raises(InputError, match="lost in noise"):
        cut_by(rng.normal(size=len(sync)))


def free_running(keys, rng, first):
    """A record whose clock is 0.2% off, and where its periods start."""
    sensor = bench_config(**keys).sensor
    period = 1.002 * samples_per_period(sensor)
    count = np.arange(round(first + 12.2 * period))
    phase = beat_phase(sensor, (count - first) / RATE / 1.002, sensor.reference_delay, 0.0)
    phase += 0.2 + np.cumsum(0.002 * rng.normal(size=len(count)))
    reference = np.exp(2j * np.pi * phase) + 0.05 * rng.normal(size=(len(count), 2)) @ [1, 1j]
    pair = [reference.real, count] if sensor.real_valued else [reference, count + 0j]
    np.savez("a.npz", ref=pair[0], count=pair[1])
    return first + period * np.arange(12)


@pytest.mark.parametrize("sweep", SWEEPS)
@pytest.mark.parametrize(("real", "offset"), [(False, 0), (True, 0), (True, 50e6)])
def test_the_reference_s_turning_points_start_the_beams(rng, sweep, real, offset):
    keys = {"modulation": sweep, "real_valued": real, "frequency_offset": offset}
    keys |= {"reference_delay": 50.6e-9}
    starts = free_running(keys, rng, 170)
    if real and not offset and sweep != "sawtooth":
        with pytest.warns(UserWarning, match=SIGN):
            beams = read_beams("a.npz", **keys)
    else:
        beams = read_beams("a.npz", **keys)
    assert beams[:, 0].real == pytest.approx(starts, abs=6 if sweep == "sinusoidal" else 3)


def test_i_and_q_tell_up_from_down_and_a_trigger_delay_moves_the_cut(rng):
    """This reference also bypasses the frequency shifter."""
    starts = free_running({"reference_delay": 50.6e-9}, rng, 570)
    beams = read_beams("a.npz", reference_delay=50.6e-9, trigger_delay=1e-7, frequency_offset=9e7)
    assert beams[:, 0].real == pytest.approx(starts + 20, abs=2)


@pytest.mark.parametrize("sweep", SWEEPS)
@pytest.mark.parametrize("real", [False, True])
@pytest.mark.parametrize(
    "more",
    [{}, {"trigger_delay": 6e-7}, {"periods": 0.3}, {"periods": 2}, {"frequency_offset": 5e7}],
)
def test_triggered_beams_that_lie_back_to_back_stay_whole(rng, sweep, real, more):
    keys = {"modulation": sweep, "real_valued": real, "reference_delay": 50.6e-9} | more
    sensor = bench_config(**keys).sensor
    beams, reference = synthesize_channels(sensor, np.full(9, 20.0), 0, 10, rng, bend=0.02)
    np.savez("a.npz", beat=beams.ravel(), ref=reference.ravel())
    with pytest.warns(match="back to back") if sensor.periods < 1 else contextlib.nullcontext():
        assert np.array_equal(read_beams("a.npz", **keys), beams)
