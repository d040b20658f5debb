"""Seeded benches whose echoes come within a few samples."""

import dataclasses

import numpy as np
import pytest

from fmcw_lidar_ros import Estimator, Sensor
from fmcw_lidar_ros.sensor.sensor import SPEED_OF_LIGHT
from fmcw_lidar_ros.simulation.echo import synthesize

RATE, BEAMS = 1e7, 16


def bench(flaw, is_real, rng):
    """The shares of beams with a right point, a wrong one, and open space. Times are in samples."""
    chirp, nyquist = int(rng.integers(300, 3000)), 10 ** rng.uniform(-3, 0.5)
    late, slope = rng.uniform(-0.3, 0.3) * chirp, 0.5 / nyquist
    keys = {"linewidth": 1e3, "real_valued": is_real, "trigger_delay": late / RATE}
    sensor = Sensor("triangular", slope * chirp * RATE, chirp / RATE, RATE, **keys)

    def laser(time):
        down, part = np.divmod(time, chirp)
        return slope * part * (part - chirp) / 2 * (-1) ** down

    time = np.arange(2 * chirp) + late + (flaw == "trigger") * rng.uniform(-3, 3)
    place, delay = time / (2 * chirp) % 1, rng.uniform(0.1, 0.8, (BEAMS, 1)) * nyquist
    doppler, start, jump = rng.uniform(-1, 1, (3, BEAMS, 1))
    phase = laser(time) - laser(time - delay) + 0.03 * doppler * time + start
    phase += (flaw == "phase jump") * jump * (place > 0.5)
    noise = rng.normal(0, 10 ** -rng.uniform(0.15, 1.15), (2, *phase.shape))
    curve = {"settling": np.exp(-12 * place), "power": np.abs(2 * place - 1)}.get(flaw, 0)
    beams = np.exp(2j * np.pi * phase) + noise[0] + 1j * noise[1]
    beams += (1 + 1j) * 10 ** rng.uniform(0, 1.4) * curve
    metres = SPEED_OF_LIGHT / (2 * RATE)
    returns = Estimator(sensor, max_range=nyquist * metres).estimate(
        beams.real if is_real else beams
    )
    is_near = np.abs(returns.range - delay[:, 0] * metres) < SPEED_OF_LIGHT / 2 / sensor.bandwidth
    is_open = np.isin(returns.status, ["empty", "too_far"])
    return is_near.mean(), np.mean(returns.valid & ~is_near), is_open.mean()


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("is_real", [True, False])
@pytest.mark.parametrize("flaw", ["trigger", "phase jump", "settling", "power"])
def test_a_flaw_of_the_turn_or_a_baseline_gives_no_wrong_point(flaw, is_real, rng):
    right, wrong, open_space = np.mean([bench(flaw, is_real, rng) for _ in range(40)], axis=0)
    assert right >= 0.9 and wrong <= 0.005 and not open_space


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("snr_db", [-1, 0, 1, 2])
def test_a_beam_is_searched_if_its_first_proposal_is_out_of_reach(snr_db, rng):
    sensor = Sensor("triangular", 2.9e9, 155e-6, RATE, linewidth=300)
    distance = rng.uniform(4, 32, 200)
    returns = Estimator(sensor).estimate(synthesize(sensor, distance, 0.0, snr_db, rng))
    assert returns.range == pytest.approx(distance, abs=0.01)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("late", [-3.5, 2.75, 3.9])
def test_a_late_trigger_does_not_move_an_echo_to_the_end_of_the_reach(late, rng):
    stated = Sensor("triangular", 846e6, 69e-6, RATE, linewidth=1e3)
    true, distance = dataclasses.replace(stated, trigger_delay=late / RATE), rng.uniform(6, 48, 100)
    returns = Estimator(stated).estimate(synthesize(true, distance, 0.05, 23.0, rng))
    assert returns.valid.mean() > 0.9 and np.mean(np.abs(returns.range - distance) > 0.18) <= 0.01
