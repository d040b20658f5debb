import numpy as np
import pytest
from scene_tools import make_scan, score_scene, write_scene

from fmcw_lidar_ros.perception.ego_velocity import fit_ego_velocity
from fmcw_lidar_ros.sensor.directions import unit_vectors
from fmcw_lidar_ros.sensor.scan_pattern import ScanPattern

VELOCITY = np.array([8.0, 0.5, -0.2])


def moving_scan(pattern, rng, acceleration=(0, 0, 0), own=0.0, noise=0.02, number=0):
    """The sensor has VELOCITY at the middle of scan 0."""
    time = np.arange(pattern.beams) * pattern.beam_interval + (number - 0.5) / pattern.rate
    motion = VELOCITY + np.outer(time, acceleration)
    radial = own - (unit_vectors(pattern.azimuth, pattern.elevation) * motion).sum(axis=1)
    radial += rng.normal(0, noise, pattern.beams)
    return make_scan(pattern, 20.0, radial, std=0.02, number=number)


@pytest.mark.parametrize("noise", [0.02, 0.06])
def test_the_covariance_is_honest_even_if_the_points_are_not(noise, rng):
    pattern = ScanPattern(columns=64, rings=8, azimuth_deg=(-180, 180))
    fits = [fit_ego_velocity(moving_scan(pattern, rng, (2, 3, 0), noise=noise)) for _ in range(100)]
    errors = [(fit.velocity - VELOCITY) / np.sqrt(np.diag(fit.covariance)) for fit in fits]
    assert np.sqrt(np.mean(np.square(errors), axis=0)) == pytest.approx(1, abs=0.25)


def test_braking_is_not_taken_for_sideways_motion(rng):
    pattern, braking = ScanPattern(), (-4, 0, 0)
    fit = None
    for number in (-2, -1, 0):
        fit = fit_ego_velocity(moving_scan(pattern, rng, braking, number=number), fit)
    assert fit.velocity == pytest.approx(VELOCITY, abs=0.015)
    assert not fit.moving(0.25).any()
    lone = fit_ego_velocity(moving_scan(pattern, rng, (-1, 0, 0)))
    assert (np.abs(lone.velocity - VELOCITY) < 3 * np.sqrt(np.diag(lone.covariance))).all()


def test_a_flat_scan_says_nothing_of_climbing(rng):
    fit = fit_ego_velocity(moving_scan(ScanPattern(rings=1, elevation_deg=(0, 0)), rng))
    assert fit.velocity[0] == pytest.approx(8, abs=0.02)
    assert fit.covariance[2, 2] == pytest.approx(1e6)
    assert fit.covariance[0, 0] < 0.051**2  # In 60 degrees, one scan cannot tell it from a bias.
    assert np.linalg.eigvalsh(fit.covariance).min() > 0


@pytest.mark.parametrize("count", [0, 1, 9])
def test_too_few_points_say_nothing(count):
    distance = np.where(np.arange(4096) % 400 == 399, 5.0, np.nan)
    distance[400 * count :] = np.nan
    fit = fit_ego_velocity(make_scan(ScanPattern(), distance, 3.0))
    assert np.diag(fit.covariance) == pytest.approx(1e6)
    assert not fit.moving(0.25).any()


def test_a_point_is_judged_against_its_own_deviation(rng):
    own = np.zeros(4096)
    own[[100, 200]] = 1.0
    scan = moving_scan(ScanPattern(), rng, own=own)
    scan.returns.velocity_std[200] = 0.5
    assert np.flatnonzero(fit_ego_velocity(scan).moving(0.25)).tolist() == [100]


def test_the_world_keeps_its_place_when_outvoted_but_a_real_jump_is_followed(rng):
    pattern = ScanPattern()
    before = fit_ego_velocity(moving_scan(pattern, rng, number=-1))
    shift = 5 * unit_vectors(pattern.azimuth, pattern.elevation)[:, 0]
    truck = moving_scan(pattern, rng, own=shift * (pattern.azimuth > -0.15))
    assert fit_ego_velocity(truck).velocity[0] == pytest.approx(3, abs=0.05)
    assert fit_ego_velocity(truck, before).velocity[0] == pytest.approx(8, abs=0.05)
    jump = fit_ego_velocity(moving_scan(pattern, rng, own=shift), before)
    deviation = np.sqrt(np.diag(jump.covariance))
    assert (np.abs(jump.velocity - VELOCITY + [5, 0, 0]) < 3 * deviation).all()
    assert deviation.max() < 0.1


@pytest.mark.parametrize(("scene", "first"), [("street", 0), ("warehouse", 120)])
def test_ego_velocity_and_the_split_in_the_shipped_scenes(scene, first):
    figures = score_scene(scene, range(first, first + 12))
    assert figures["ego_rmse"] <= 0.006
    assert min(figures["precision"], figures["recall"]) >= 0.99
    assert figures["ghosts"] < 0.002


@pytest.mark.parametrize("speed", [-15, 0.6, 8])
def test_a_truck_that_holds_40_percent_of_the_points(speed, tmp_path):
    place = [16 - 0.1 * (speed - 8), 5.3, 0]
    truck = {"shape": "box", "size": [2, 12, 4], "position": place, "velocity": [speed, 0, 0]}
    wall = {"shape": "box", "size": [2, 200, 30], "position": [60, 0, 0]}
    scene = write_scene(tmp_path, vehicle={"velocity": [8, 0, 0]}, objects=[truck, wall])
    figures = score_scene(scene, range(2))
    print(f"{figures['moving_share']:.0%} moving: RMSE {100 * figures['ego_rmse']:.2f} cm/s")
    assert 0.4 <= figures["moving_share"] < 0.5
    assert figures["ego_rmse"] <= 0.012
    assert min(figures["precision"], figures["recall"]) >= 0.99


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("vague", [30.0, 1e200, np.inf])
def test_guessed_velocities_are_left_out_however_many(vague, rng):
    scan = moving_scan(ScanPattern(), rng)
    guessed = rng.random(len(scan.time)) < 0.95
    scan.returns.velocity[guessed], scan.returns.velocity_std[guessed] = 0.0, vague
    fit = fit_ego_velocity(scan)
    assert fit.velocity == pytest.approx(VELOCITY, abs=0.05) and not fit.moving(0.25).any()
    scan.returns.velocity_std[:] = vague
    assert np.diag(fit_ego_velocity(scan, fit).covariance) == pytest.approx(1e6)


@pytest.mark.filterwarnings("error")
def test_exact_velocities_give_a_finite_covariance(rng):
    scan = moving_scan(ScanPattern(), rng, noise=0.0)
    scan.returns.velocity_std[:] = 0.0
    fit = fit_ego_velocity(scan)
    assert fit.velocity == pytest.approx(VELOCITY, abs=1e-4)
    assert (np.linalg.eigvalsh(fit.covariance) > 0).all() and not fit.moving(0.25).any()
