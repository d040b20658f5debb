import numpy as np
import pytest
from scene_tools import score_scene, simulator_of, write_scene

from fmcw_lidar_ros.simulation.motion import Route, Steered
from fmcw_lidar_ros.simulation.ray_caster import RayCaster
from fmcw_lidar_ros.simulation.scene_file import load_scene

SQUARE = np.array([[0.0, 0, 0], [10, 0, 0], [10, 10, 1], [0, 10, 0]])
ONE_RAY = {"columns": 1, "rings": 1, "azimuth_deg": [0, 0], "elevation_deg": [0, 0]}
WALL = {"shape": "box", "size": [2, 400, 40], "position": [51, 0, 0]}


@pytest.mark.parametrize(("shape", "round_axes"), [("box", 0), ("cylinder", 2), ("sphere", 3)])
def test_rays_stop_where_marching_does(shape, round_axes, tmp_path, rng):
    part = {"shape": shape, "size": [3, 2, 4], "position": [1, 0, -2], "yaw_deg": 10}
    body = {"shape": "thing", "position": [2, 1, 0], "yaw_deg": 20}
    scene = write_scene(tmp_path, ground_reflectivity=0, models={"thing": [part]}, objects=[body])
    centre = np.array([2 + np.cos(np.radians(20)), 1 + np.sin(np.radians(20)), 0])

    def level(points):
        x, y, z = np.moveaxis(points - centre, -1, 0)
        flat = (x + 1j * y) * np.exp(-1j * np.radians(30))
        unit = np.abs([flat.real / 1.5, flat.imag, z / 2])
        return np.max([np.linalg.norm(unit[:round_axes], axis=0), *unit[round_axes:]], axis=0)

    away = rng.standard_normal((150, 3))
    origin = centre + 6 * away / np.linalg.norm(away, axis=1, keepdims=True)
    direction = centre + rng.uniform(-2, 2, (150, 3)) - origin
    direction /= np.linalg.norm(direction, axis=1, keepdims=True)
    hits = RayCaster(load_scene(scene)).cast(np.zeros(150), origin, direction)
    steps = np.arange(0, 10, 0.002)
    inside = level(origin + steps[:, None, None] * direction) < 1
    met = inside.any(axis=0)
    assert 50 < met.sum() < 150
    assert np.allclose(
        hits.distance, np.where(met, steps[inside.argmax(axis=0)], np.inf), atol=0.003
    )
    surface = origin[met] + hits.distance[met, None] * direction[met]
    normal = np.array([level(surface + 1e-6 * axis) - level(surface) for axis in np.eye(3)]).T
    cosine = -(normal * direction[met]).sum(axis=1) / np.linalg.norm(normal, axis=1)
    assert np.allclose(hits.brightness[met], 0.4 * cosine, atol=1e-4)


@pytest.mark.parametrize(
    "motion",
    [
        Route.through(SQUARE, 2.0, True, 2.0, 0.0, 0.0),
        Route.through(SQUARE, [1.0, 5.0, 2.0], False, 3.0, 0.5, 0.1),
        Route.steady([1, 2, 3], [3, 2, 1], 0.3, 0.7),
        Steered(0.0, np.arange(8.0), 2.0, 0.5, 0.4),
    ],
)
def test_velocities_are_the_rates_of_poses(motion):
    time = np.linspace(0.01, 50, 5000)
    states = motion.states(time)
    rates = (motion.states(time + 1e-6) - motion.states(time - 1e-6)) / 2e-6
    assert np.allclose(rates[:, :3], states[:, 3:6], atol=1e-4)
    assert np.allclose(np.sin(2e-6 * rates[:, 6]) / 2e-6, states[:, 7], atol=1e-3)
    assert np.abs(np.diff(states[:, :6], axis=0)).max() < 0.06


def test_a_path_ends_at_its_last_point_facing_along_it():
    (end,) = Route.through(SQUARE, 2.0, False, 2.0, 0.0, 0.0).states(np.array([99.0]))
    assert end == pytest.approx([0, 10, 0, 0, 0, 0, np.pi, 0])


def test_every_beam_has_its_own_time(tmp_path):
    scene = write_scene(
        tmp_path,
        scan=ONE_RAY | {"columns": 10},
        vehicle={"velocity": [10, 0, 0]},
        objects=[WALL | {"velocity": [-20, 0, 0]}],
    )
    truth = simulator_of(scene).look(2)
    assert truth.range[:, 0] == pytest.approx(50 - 30 * (0.2 + np.arange(10) / 100))
    assert truth.velocity == pytest.approx(-30)
    assert truth.own_speed == pytest.approx(-20)


def test_a_spinning_drum_shows_its_surface_speed(tmp_path):
    drum = {"shape": "cylinder", "size": [4, 4, 4], "position": [10, 1, 0], "yaw_rate_deg": 90}
    truth = simulator_of(write_scene(tmp_path, scan=ONE_RAY, objects=[drum])).look(7)
    assert truth.range[0, 0] == pytest.approx(10 - np.sqrt(3))
    assert truth.velocity[0, 0] == pytest.approx(np.pi / 2)


def test_the_configs_mount_swings_with_the_vehicle(tmp_path):
    scene = write_scene(tmp_path, scan=ONE_RAY, vehicle={"yaw_rate_deg": np.degrees(1.0).item()})
    mount = {"parent_frame": "base_link", "position": [2, 0, 1], "rpy_deg": [0, 30, 90]}
    truth = simulator_of(scene, mount=mount).look(0)
    assert truth.range[0, 0] == pytest.approx(2)
    assert truth.ego_velocity == pytest.approx([np.sqrt(3), 0, 1])
    assert truth.velocity[0, 0] == pytest.approx(-np.sqrt(3))


def test_a_repeating_scene_never_ends(tmp_path):
    vehicle = {"velocity": [10, 0, 0]}
    scene = write_scene(tmp_path, scan=ONE_RAY, repeat=100, vehicle=vehicle, objects=[WALL])
    assert simulator_of(scene).look(10**6 + 10).range[0, 0] == pytest.approx(40)


def test_speckle_is_exponential(tmp_path):
    scene = write_scene(tmp_path, scan=ONE_RAY | {"columns": 20000}, objects=[WALL])
    steady = simulator_of(scene, **{"link.speckle": False}).look(0).snr_db
    fading = 10 ** ((simulator_of(scene).look(0).snr_db - steady) / 10)
    assert (fading.mean(), fading.std()) == pytest.approx((1, 1), abs=0.03)


def test_a_wide_beam_mixes_pixels_only_on_an_edge(tmp_path):
    post = {"shape": "box", "size": [2, 10, 9], "position": [21, 5, 0]}
    scan = ONE_RAY | {"columns": 400, "azimuth_deg": [-1, 1]}
    scene = write_scene(tmp_path, scan=scan, objects=[WALL, post])
    simulator = simulator_of(scene, **{"link.beam_width_deg": 0.5})
    truth = simulator.look(0)
    mixed = np.isfinite(truth.range).all(axis=1)
    assert mixed.sum() > 15
    assert np.degrees(np.abs(simulator.description.scan.azimuth[mixed])).max() < 0.25
    assert np.allclose(np.sort(truth.range[mixed]), [20, 50], atol=0.01)


def test_the_two_echoes_of_a_mixed_pixel_share_the_beams_power(tmp_path):
    post = {"shape": "box", "size": [2, 10, 9], "position": [21, 5, 0]}
    scan = ONE_RAY | {"columns": 400, "azimuth_deg": [-1, 1]}
    scene = write_scene(tmp_path, scan=scan, objects=[WALL, post])
    truth = simulator_of(scene, link={"beam_width_deg": 0.5, "speckle": False}).look(0)
    mixed = np.isfinite(truth.range).all(axis=1)
    wall_db, post_db = truth.snr_db[[0, -1], 0]
    whole_db = np.where(truth.range[mixed] < 30, post_db, wall_db)
    shares = 10 ** ((truth.snr_db[mixed] - whole_db) / 10)
    assert mixed.any() and shares.sum(axis=1) == pytest.approx(1, abs=0.01)


def test_a_scan_depends_only_on_its_number_and_the_seed():
    def samples(number, seed):
        simulator = simulator_of("street", seed=seed, **{"scan.columns": 2})
        return next(simulator.frames(simulator.look(number), 0)).samples

    assert np.array_equal(samples(3, 1), samples(3, 1))
    assert not np.array_equal(samples(3, 1), samples(3, 2))


def test_the_street_always_has_strong_far_targets():
    simulator = simulator_of("street")
    for number in range(0, 700, 35):
        truth = simulator.look(number)
        assert ((truth.range > 120) & (truth.snr_db > 6)).sum() > 40


def test_the_highway_has_oncoming_traffic_at_500_m():
    simulator = simulator_of("highway")
    truths = map(simulator.look, range(0, 40, 2))
    assert any(((t.range > 490) & (t.velocity < -50) & (t.snr_db > 6)).any() for t in truths)


@pytest.mark.parametrize(
    "keys",
    [
        {"sensor.swap_iq": True, "sensor.trigger_delay": 3e-7, "sensor.internal_path_length": 9},
        {"sensor.modulation": [(0, 0), (1e-6, 3.5e8), (2e-6, 5e8), (4e-6, 0)]},
        {"scan.directions": [(20 * np.sin(n / 7), 4 * np.cos(n / 5) - 4) for n in range(300)]},
    ],
)
def test_the_estimator_reads_what_the_description_states(keys):
    figures = score_scene("street", [0], **{"scan.columns": 12}, **keys)
    assert figures["strong_detection"] > 0.98
    assert figures["range_rmse"] < 0.04


def test_a_24_ghz_radar(tmp_path):
    wall = WALL | {"position": [6, 0, 0], "velocity": [0.1, 0, 0]}
    scene = write_scene(tmp_path, scan=ONE_RAY | {"columns": 40}, objects=[wall])
    sensor = {"bandwidth": 250e6, "chirp_duration": 1e-3, "sample_rate": 2e5, "wavelength": 0.0125}
    link = {"transmit_power": 1e-6, "speckle": False}
    figures = score_scene(scene, [0], sensor=sensor | {"linewidth": 0}, link=link, max_range=20)
    assert figures["detection"] == 1
    assert figures["range_rmse"] < 0.002
