"""The sweep measured from a reference dechirps echoes, and a bad reference is named."""

from dataclasses import replace

import numpy as np
import pytest
from laser import Laser
from plain_sweep import plain_sweep

from fmcw_lidar_ros import InputError, Sensor
from fmcw_lidar_ros.estimation.fringes import kernels, levels
from fmcw_lidar_ros.estimation.fringes.laser_phase import integrate_sweep
from fmcw_lidar_ros.estimation.measured_sweep import (
    FAULT_MESSAGES,
    Fault,
    check_reference,
    measure_sweep,
)

BENCH = Sensor(
    bandwidth=10e9, chirp_duration=50e-6, sample_rate=125e6, linewidth=1e6, reference_delay=83e-9
)
RAMP_WITH_FLYBACK = [(0.0, 0.0), (99e-6, 20e9), (100e-6, 0.0)]
RECEIVERS = pytest.mark.parametrize("real", [True, False])


def loss_db(laser, sweep, delay=601e-9):
    """What dechirping with the measured sweep loses of an echo, and the share that it uses."""
    frequency, stretch = sweep.frequency[0], sweep.stretch[0]
    index = np.arange(len(frequency))
    then = index - delay * laser.sensor.sample_rate
    phase = np.cumsum(frequency) - frequency / 2
    left = laser.beat(delay) * np.exp(-2j * np.pi * (phase - np.interp(then, index, phase)))
    used = (stretch > 0) & (then >= 0) & (stretch == stretch[np.maximum(then, 0).astype(int)])
    total = sum(abs(left[used & (stretch == number)].sum()) for number in set(stretch[used]))
    return -20 * np.log10(total / used.sum()), used.mean()


@RECEIVERS
@pytest.mark.parametrize("snr_db", [40, 15])
@pytest.mark.parametrize(
    ("changes", "real_stretches", "iq_stretches", "real_share"),
    [
        ({"modulation": "sawtooth"}, 1, 1, 0.94),
        ({"modulation": "sawtooth", "periods": 3, "trigger_delay": 20e-6}, 4, 4, 0.94),
        ({"modulation": "sawtooth", "periods": 0.3, "trigger_delay": 20e-6}, 1, 1, 0.94),
        ({"modulation": RAMP_WITH_FLYBACK, "trigger_delay": 30e-6}, 2, 2, 0.94),
        ({}, 2, 1, 0.94),
        ({"periods": 2, "trigger_delay": 70e-6}, 5, 1, 0.94),
        ({"modulation": "sinusoidal", "linewidth": 1e5}, 2, 1, 0.85),
        ({"modulation": "smooth_stair", "linewidth": 1e5, "bandwidth": 8e9}, 18, 1, 0.7),
    ],
)
def test_the_measured_sweep_dechirps_an_echo(
    changes, real_stretches, iq_stretches, real_share, real, snr_db
):
    sensor = replace(BENCH, real_valued=real, **changes)
    check_reference(sensor)
    laser = Laser(sensor, bend=0.02)
    sweep = measure_sweep(sensor, laser.reference(snr_db))
    loss, share = loss_db(laser, sweep)
    assert sweep.faults[0] == Fault.NONE
    assert loss < 0.6
    assert share > (real_share if real else 0.94)
    # The laser's noise now and then hides a real fringe, which ends a stretch too.
    spare = 2 if real else 0
    assert 0 <= sweep.stretch.max() - (real_stretches if real else iq_stretches) <= spare


@RECEIVERS
@pytest.mark.parametrize("modulation", ["triangular", "sinusoidal"])
def test_the_frequency_is_right_at_each_sample_and_across_turns(modulation, real):
    sensor = Sensor(modulation, linewidth=0, periods=2, real_valued=real, reference_delay=83e-9)
    for seed in range(8):
        laser = Laser(sensor, seed, bend=0.02)
        sweep = measure_sweep(sensor, laser.reference())
        fringes = (sweep.frequency[0] - laser.frequency()) * 83e-9 * sensor.sample_rate
        stretch = sweep.stretch[0]
        assert np.mean(stretch > 0) > 0.75
        assert max(fringes[stretch == n].std() for n in range(1, stretch.max() + 1)) < 0.06
        levels = [fringes[stretch == n].mean() for n in range(1, stretch.max() + 1)]
        assert np.all(np.abs(np.diff(levels)) < 1.05)


@pytest.mark.parametrize(
    ("real", "changes"),
    [(True, {"modulation": "sinusoidal", "linewidth": 1e5}), (False, {"reference_delay": 223e-9})],
)
@pytest.mark.parametrize("late", [-3e-6, 3e-6])
def test_a_turn_is_followed_to_where_it_is(real, changes, late):
    sensor = replace(BENCH, real_valued=real, **{"linewidth": 1e5, **changes})
    laser = Laser(sensor, late=late)
    loss, share = loss_db(laser, measure_sweep(sensor, laser.reference()))
    assert loss < 0.3
    assert share > 0.85


@RECEIVERS
@pytest.mark.parametrize("modulation", ["triangular", "sawtooth"])
@pytest.mark.parametrize("offset", [6e6, -35e6, 90e6])
@pytest.mark.parametrize("shifted", [True, False])
def test_the_reference_may_carry_the_frequency_offset_or_not(shifted, offset, modulation, real):
    sensor = replace(BENCH, modulation=modulation, real_valued=real, frequency_offset=offset)
    laser = Laser(sensor, bend=0.02)
    sweep = measure_sweep(sensor, laser.reference(shift=offset * shifted))
    loss, share = loss_db(laser, sweep)
    assert (sweep.faults[0], loss < 0.6, share > 0.94) == (Fault.NONE, True, True)


@RECEIVERS
@pytest.mark.parametrize(("scale", "dtype"), [(3e3, np.int16), (1e-30, "f4"), (1e200, "f8")])
def test_scale_baseline_and_a_swinging_power_do_not_matter(scale, dtype, real):
    sensor = replace(BENCH, modulation="sawtooth", real_valued=real)
    laser = Laser(sensor, bend=0.02)
    power = np.linspace(0.15, 2, sensor.samples_per_beam)
    # A single photodiode's baseline follows the power too.
    reference = power * (laser.reference() + 1.5) if real else power[:, None] * laser.reference()
    sweep = measure_sweep(sensor, (scale * (reference + 4)).astype(dtype))
    loss, share = loss_db(laser, sweep)
    assert (sweep.faults[0], loss < 0.5, share > 0.94) == (Fault.NONE, True, True)


@RECEIVERS
def test_each_beam_has_its_own_fault(real):
    sensor = replace(BENCH, real_valued=real)
    laser = Laser(sensor, bend=0.02)
    good, noise = laser.reference(), laser.reference(-60)
    holed, infinite, dropout = good.copy(), good.copy(), good.copy()
    holed[0, 99], infinite[0, 99], dropout[0, 2000:3000] = np.nan, np.inf, 1e-5 * noise[0, :1000]
    smooth_noise = sum(np.roll(noise, shift, axis=1) for shift in range(8))
    beams = [
        (Fault.NONE, good),
        (Fault.NONE, dropout),
        (Fault.CLIPPED, good.clip(-0.6, 0.6)),
        (Fault.NONE, np.round(20 * good)),
        (Fault.WRONG_SPAN, laser.samples(2.5 * sensor.reference_delay)),
        (Fault.WRONG_SPAN, laser.samples(0.3 * sensor.reference_delay)),
        *((Fault.MISSING, bad) for bad in (0 * good, 0 * good + 7, noise, smooth_noise)),
        *((Fault.MISSING, bad) for bad in (holed, infinite)),
    ]
    if not real:
        beams += [(Fault.WRONG_SPAN, good[..., ::-1]), (Fault.MISSING, good * [1, 0])]
    sweep = measure_sweep(sensor, np.concatenate([beam for _, beam in beams]))
    assert sweep.faults.tolist() == [fault for fault, _ in beams]
    assert np.isfinite(sweep.frequency).all()
    assert not sweep.stretch[sweep.faults == Fault.MISSING].any()
    assert not sweep.stretch[1, 2010:2980].any()
    for row in range(3):
        loss, share = loss_db(laser, type(sweep)(*(field[row : row + 1] for field in sweep)))
        assert (loss < 0.6, share > 0.8) == (True, True)
    assert set(FAULT_MESSAGES) == set(Fault) - {Fault.NONE}


def test_a_real_beat_that_bends_past_half_the_sample_rate_is_aliased():
    sensor = replace(BENCH, real_valued=True, reference_delay=260e-9, linewidth=1e5)
    assert measure_sweep(sensor, Laser(sensor, bend=0.01).reference()).faults[0] == Fault.NONE
    sweep = measure_sweep(sensor, Laser(sensor, bend=0.1).reference())
    assert sweep.faults[0] == Fault.ALIASED
    assert not sweep.stretch.any()


def test_a_reference_that_cannot_be_read_is_refused():
    with pytest.raises(InputError, match=r"aliased.*below 3.1\de-07 s"):
        check_reference(replace(BENCH, reference_delay=320e-9))
    with pytest.raises(InputError, match=r"too slow.* 3 fringes"):
        check_reference(replace(BENCH, real_valued=True, reference_delay=0.3e-9))
    check_reference(replace(BENCH, reference_delay=0.3e-9))


@RECEIVERS
@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"periods": 1.7, "trigger_delay": 71e-6, "frequency_offset": -35e6},
        {"modulation": "sawtooth", "periods": 2.2, "trigger_delay": 20e-6},
        {"modulation": "sawtooth", "periods": 0.0051, "reference_delay": 50e-9},
        {"modulation": RAMP_WITH_FLYBACK, "trigger_delay": 30e-6},
        {"modulation": "sinusoidal", "linewidth": 1e5},
        {"modulation": "smooth_stair", "linewidth": 1e5, "bandwidth": 8e9},
        {"reference_delay": 290e-9, "linewidth": 1e5},
    ],
)
def test_the_kernels_agree_with_plain_numpy(changes, real):
    sensor = replace(BENCH, real_valued=real, **changes)
    laser, late = Laser(sensor, bend=0.02), Laser(sensor, 1, bend=0.08, late=2e-6)
    good, count = laser.reference(), sensor.samples_per_beam
    dropout = good.copy()
    dropout[0, count // 5 : count // 4] = laser.reference(-60)[0, : count // 4 - count // 5] / 1e5
    beams = [good, dropout, good.clip(-0.6, 0.6), np.round(20 * good), 0 * good, late.reference()]
    beams += [laser.reference(snr_db) for snr_db in (15, 9, 5, -60)]
    beams += [laser.reference(shift=sensor.frequency_offset)]
    reference = np.concatenate(beams).astype(np.float32)
    ours, plain = measure_sweep(sensor, reference), plain_sweep(sensor, reference)
    np.testing.assert_array_equal(ours.faults, plain.faults)
    np.testing.assert_array_equal(ours.stretch, plain.stretch)
    read = plain.stretch.any(axis=1)
    fringes = (ours.frequency - plain.frequency) * sensor.reference_delay * sensor.sample_rate
    assert np.abs(fringes[read]).max(initial=0) < 1e-3


@RECEIVERS
def test_no_form_of_samples_compiles_again_or_changes_a_beam(real):
    sensor = replace(BENCH, real_valued=real)
    check_reference(sensor)
    counts = np.round(1000 * Laser(sensor).reference()).astype(np.int16)
    expected, frozen = measure_sweep(sensor, counts), counts.astype(np.float32)
    frozen.flags.writeable = False
    for form in (frozen, counts.astype(">i4"), np.asfortranarray(counts.repeat(7, axis=0))):
        sweep = measure_sweep(sensor, form)
        assert (sweep.stretch == expected.stretch).all()
        assert np.abs(sweep.frequency - expected.frequency).max() < 1e-5
    for kernel in (levels._level, kernels.measure_real if real else kernels.measure_iq):
        assert len(kernel.signatures) == 1
    with pytest.raises(InputError, match="does not fit"):
        measure_sweep(sensor, counts[:, :-1])


def test_the_phase_is_the_sum_of_the_frequency_with_its_curvature_restored(rng):
    measured, stretch = rng.normal(size=300), np.repeat(np.int16([0, 1, 0, 2, 3]), 60)
    curvature = (measured[:-22] - 2 * measured[11:-11] + measured[22:]) / 11**2
    curvature *= (stretch[:-22] == stretch[22:]) & (stretch[:-22] > 0)
    expected = np.pad(measured - np.pad(curvature, 11) * 10.4**2 / 24, (32, 68), "edge")
    phase, frequency = integrate_sweep(measured, stretch, 10.4, 32, 400)
    np.testing.assert_allclose(frequency, expected, atol=1e-12)
    np.testing.assert_allclose(phase, np.cumsum(expected) - expected / 2, atol=1e-10)
