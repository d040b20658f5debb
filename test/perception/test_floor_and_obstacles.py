"""With default settings, `scan` holds what a robot would hit, and never the floor."""

import numpy as np
import pytest
from driving import angles, flatten, flatten_all, mount_of, places, scans_of
from scene_tools import make_scan, run_scene, stored_scene, write_scene

from fmcw_lidar_ros.sensor.directions import unit_vectors
from fmcw_lidar_ros.sensor.scan_pattern import ScanPattern

with_and_without_mount = pytest.mark.parametrize("has_mount", [True, False])


def keys_of(scene, has_mount, rpy_deg=(0, 0, 0)):
    return {"mount": mount_of(scene, rpy_deg)} if has_mount else {}


def gaps(points, box):
    """From each point to the outline of a box that is not turned."""
    offset = np.abs([points.real - box["position"][0], points.imag - box["position"][1]])
    return np.hypot(*np.maximum(offset.T - np.divide(box["size"][:2], 2), 0).T)


@with_and_without_mount
@pytest.mark.parametrize("pitch_deg", [0, 2, -2])
@pytest.mark.parametrize("name", ["car_and_child", "pallet", "low_sensor"])
def test_each_obstacle_gives_readings_and_the_floor_none(tmp_path, name, pitch_deg, has_mount):
    scene = stored_scene(name)
    pitched = mount_of(scene, (0, pitch_deg, 0))
    [(scan, _)] = run_scene(write_scene(tmp_path, **scene), [0], mount=pitched)
    flat = flatten(scan, **keys_of(scene, has_mount))
    is_on = np.array([gaps(places(flat), box) < 0.1 for box in scene["objects"]])
    assert is_on.any(axis=0).all() and (is_on.sum(axis=1) > 5).all() == (name != "low_sensor")
    assert flat.blindness == "" and np.isnan(flat.ranges).sum() < 5


def test_a_band_that_the_user_has_set_counts_from_the_sensor(tmp_path):
    scene = stored_scene("pallet")
    [scan] = scans_of(tmp_path, scene)
    for bottom, nearest in ((-0.25, np.inf), (-0.45, 3.0)):
        flat = flatten(scan, mount=mount_of(scene), laser_scan={"min_height": bottom})
        assert flat.ranges.min() == pytest.approx(nearest, abs=0.03)


@pytest.mark.parametrize(("robot_height", "nearest"), [(0.7, np.inf), (1.9, 14.0)])
def test_the_band_ends_above_the_robots_body(tmp_path, robot_height, nearest):
    beam = {"shape": "box", "size": [0.2, 40, 0.3], "position": [14.1, 0, 1.7]}
    scene = {"vehicle": {"mount": [0, 0, 0.6]}, "objects": [beam]}
    body = {"min_corner": [-0.6, -0.3, 0], "max_corner": [-0.1, 0.3, robot_height]}
    flat = flatten(*scans_of(tmp_path, scene), mount=mount_of(scene), body=body)
    assert flat.ranges.min() == pytest.approx(nearest, abs=0.05)


def over_a_ramp(height, start, slope_deg, box_at=np.inf):
    """A scan of a floor that slopes from `start` on, with a low wall at `box_at`."""
    pattern, slope = ScanPattern(), np.tan(np.radians(slope_deg))
    x, _, z = unit_vectors(pattern.azimuth, pattern.elevation).T
    with np.errstate(all="ignore"):
        level, ramp, face = -height / z, (height + slope * start) / (slope * x - z), box_at / x
        distance = np.where(
            (level > 0) & (level * x < start), level, np.where(ramp * x > start, ramp, np.nan)
        )
        is_hit = (face * z + height < slope * (box_at - start) + 0.3 + height / 8) & ~(
            distance < face
        )
    distance = np.where(is_hit, face, distance)
    noise = np.random.default_rng(0).normal(0, 0.01, pattern.beams)
    return make_scan(pattern, np.where(distance < 200, distance + noise, np.nan))


@with_and_without_mount
@pytest.mark.parametrize("slope_deg", [2, 5, 8, -2, -4])
@pytest.mark.parametrize(("height", "start"), [(0.2, 2.0), (0.6, 0.5), (0.6, 5.0), (1.8, 13.0)])
def test_a_ramp_is_no_obstacle_but_a_box_on_it_is(height, start, slope_deg, has_mount):
    keys = {"mount.position": [0, 0, height * has_mount]}
    empty = flatten(over_a_ramp(height, start, slope_deg), **keys)
    assert empty.blindness == "" and not np.isfinite(empty.ranges).any()
    box_at = start + 6 + 4 * height * (slope_deg < 0)
    ranges = flatten(over_a_ramp(height, start, slope_deg, box_at), **keys).ranges
    is_hidden = slope_deg < 0 and height / start < np.tan(np.radians(-slope_deg))
    assert is_hidden or ranges[60:68] == pytest.approx(box_at, abs=0.05)


@with_and_without_mount
@pytest.mark.parametrize(
    ("name", "pitch_deg", "front"),
    [("car_and_child", 0, 9.8), ("pallet", 0, 3.0), ("tilted_full_circle", 15, 4.0)],
)
def test_an_obstacle_stays_while_the_robot_drives_up_to_it(
    tmp_path, name, pitch_deg, front, has_mount
):
    scene, tilt = stored_scene(name), (0, pitch_deg, 0)
    scene["vehicle"]["velocity"] = [2, 0, 0]
    scans = scans_of(tmp_path, scene, round(front * 5) - 1, tilt)
    for number, (flat, clearing) in enumerate(
        flatten_all(scans, **keys_of(scene, has_mount, tilt))
    ):
        if (left := front - 0.2 * (number + 0.5)) < 3.3:
            assert np.nanmin(flat.ranges[abs(angles(flat)) < 0.05]) == pytest.approx(left, abs=0.1)
            assert not (clearing.ranges[abs(angles(clearing)) < 0.05] > left + 0.1).any()


def test_an_obstacle_under_the_beams_stays_while_the_robot_waits_and_goes_once_seen_through(
    tmp_path,
):
    scene = stored_scene("pallet")
    # The robot creeps for 9 s, 0.4 m from the pallet, which is lifted away. It then backs off.
    path = {"path": [[0, 0], [2.6, 0], [2.601, 0], [-1, 0]], "speed": [2, 1e-4, 2]}
    scene["vehicle"] = path | {"turn_time": 0.2, "mount": [0, 0, 0.6]}
    there = list(scans_of(tmp_path, scene, 100))
    away = {"vehicle": {"position": [22.6, 0, 0], "velocity": [-2, 0, 0], "mount": [0, 0, 0.6]}}
    gone = list(scans_of(tmp_path, away, 114))[100:]
    flats = [flat for flat, _ in flatten_all(there + gone, mount=mount_of(scene))]
    assert np.nanmin(flats[99].ranges) == pytest.approx(0.4, abs=0.1)
    assert not np.isfinite(flats[-1].ranges).any()


def random_drive(seed):
    """A scene with boxes beside a robot's straight way and one on it, and how the robot errs."""
    rng = np.random.default_rng(seed)
    uniform = lambda low, high: float(rng.uniform(low, high))  # noqa: E731
    half, height = [30, 60, 180][seed % 3], uniform(0.2, 1.8)
    scan = {
        "columns": int(rng.integers(100, 200)) * (1 + (half > 90)),
        "rings": int(rng.integers(16, 33)),
        "azimuth_deg": [-half, half],
        "elevation_deg": [uniform(-20, -10), uniform(3, 10)],
    }
    sizes = [[uniform(0.2, 1.5), uniform(0.2, 1.5), uniform(0.15, 2)] for _ in range(7)]
    spots = [[13, 0]] + [[uniform(2, 25), uniform(2, 8) * (-1) ** n] for n in range(6)]
    boxes = [
        {"shape": "box", "size": size, "position": [*spot, 0]}
        for size, spot in zip(sizes, spots, strict=True)
    ]
    vehicle = {"mount": [0, 0, height], "velocity": [2, 0, 0]}
    tilt = np.array([uniform(-3, 3), uniform(-2, 8), 0]) * (seed % 2)
    error = np.array([uniform(-1, 1), uniform(-2, 2), 0])
    return (
        {"scan": scan, "vehicle": vehicle, "objects": boxes},
        tilt.tolist(),
        (tilt + error).tolist(),
    )


@pytest.mark.parametrize("seed", range(8))
def test_random_drives(tmp_path, seed):
    scene, stated, true = random_drive(seed)
    front = 13 - scene["objects"][0]["size"][0] / 2
    scans = scans_of(tmp_path, scene, int(front * 5) - 2, true)
    for number, (flat, _) in enumerate(flatten_all(scans, **keys_of(scene, seed % 4 < 3, stated))):
        points = places(flat) + 0.2 * (number + 0.5)
        to_boxes = np.array([gaps(points, box) for box in scene["objects"]])
        assert flat.blindness == "" and (to_boxes.min(axis=0) < 0.4).all()
    assert np.count_nonzero(abs(points - front) < 0.25) >= 15
