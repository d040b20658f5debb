"""Other makers' layouts, and streams that go wrong."""

import numpy as np
import pytest
from tracking_tools import EPOCH_NS, places, recast, steps_of

from fmcw_lidar_ros import InputError, Tracker


def street(scans=25):
    return [(cloud, EPOCH_NS + stamp) for cloud, stamp, _ in steps_of("street", 80)[1][:scans]]


def follow(clouds, **settings):
    tracker = Tracker(**settings)
    return [tracker.add(cloud, stamp) for cloud, stamp in clouds]


def assert_right(tracked, within=0.05):
    seconds = (tracked.stamp_ns - EPOCH_NS) / 1e9 - 0.05
    assert tracked.pose[:3, 3] == pytest.approx([8 * seconds, 0, 0], abs=within)


@pytest.mark.parametrize(
    ("doppler", "time", "kind", "value"),
    [
        ("v", "timestamp_nsecs", "i4", lambda t, _: t * 1e9),
        ("velocity", "time_offset_ns", "u4", lambda t, _: t * 1e9),
        ("Doppler", "timestamp", "f8", lambda t, stamp: stamp / 1e9 + t),
        ("range_rate", "timestamp", "f8", lambda t, stamp: stamp + t * 1e9),
        ("radial_velocity", "t", "u4", lambda t, _: 7e8 + t * 1e6),
    ],
)
def test_fields_are_found_by_their_names_and_times_in_any_unit(doppler, time, kind, value):
    clouds = [
        (recast(cloud, doppler, time, value(cloud["time"].astype(float), stamp), kind), stamp)
        for cloud, stamp in street(10)
    ]
    *_, tracked = follow(clouds)
    assert tracked.stamp_ns - EPOCH_NS == pytest.approx(0.95e9, abs=1e6) and len(tracked.objects)
    assert_right(tracked)


def test_a_setting_names_another_field():
    clouds = [(recast(cloud, "speed", "when"), stamp) for cloud, stamp in street(5)]
    with pytest.raises(InputError, match=r"x, y, z, speed, when.*tracking\.doppler_field"):
        follow(clouds)
    assert_right(follow(clouds, doppler_field="speed", time_field="when")[-1])


def test_the_wrong_sign_is_named_and_its_setting_mends_it():
    clouds = [(recast(c, "v", "time", speed=-c["velocity"]), stamp) for c, stamp in street()]
    with pytest.raises(InputError, match=r"set tracking\.doppler_sign to approaching"):
        follow(clouds)
    assert_right(follow(clouds, doppler_sign="approaching")[-1])


def test_removed_ego_motion_is_named_and_its_setting_mends_it():
    def removed(cloud):
        ahead = cloud["x"] / np.linalg.norm(places(cloud), axis=1)
        return recast(cloud, "v", "time", speed=cloud["velocity"] + 8 * ahead)

    clouds = [(removed(cloud), stamp) for cloud, stamp in street()]
    with pytest.raises(InputError, match=r"tracking\.ego_motion_removed"):
        follow(clouds)
    assert_right(follow(clouds, ego_motion_removed=True)[-1], 0.2)


def test_empty_late_and_spoilt_clouds_are_left_out():
    clouds, tracker = street(), Tracker()
    for number, (cloud, stamp) in enumerate(clouds):
        void, spoilt = cloud.copy(), cloud.copy()
        void["x"] = np.nan
        spoilt["y"][::7], spoilt["velocity"][1::7], spoilt["time"][2::7] = np.inf, np.nan, np.nan
        assert tracker.add(cloud[:0], stamp) is None and tracker.add(void, stamp) is None
        if number % 6 != 4:
            tracked = tracker.add(spoilt, stamp)
            assert tracker.add(*clouds[max(number - 2, 0)]) is None
    assert_right(tracked)
    assert not tracked.still[::7].any() and np.isnan(tracked.points[::7]).all()
    assert tracker.restarts == 0


def test_neither_a_late_burst_nor_a_stamp_from_the_future_resets_the_path():
    clouds = street()
    assert_right(follow(clouds[:15] + clouds[10:14] + clouds[15:])[-1])
    future = clouds[15][0], clouds[15][1] + 10**12
    last = follow([*clouds[:15], future, *clouds[16:]])[-1]
    assert_right(last, within=2.0)
    assert last.pose_covariance[0, 0] > 2.0**2


def test_a_bag_that_loops_gives_the_same_path_again():
    laps = follow(street(15) * 2)
    np.testing.assert_allclose(laps[29].pose, laps[14].pose, atol=1e-3)


def test_after_a_long_silence_the_covariance_says_that_the_place_is_unknown():
    clouds = street(40)
    *_, before, last = follow(clouds[:5] + clouds[30:])
    assert last.pose_covariance[0, 0] > 1e4
    assert last.pose[0, 3] - before.pose[0, 3] == pytest.approx(0.8, abs=0.01)


def test_random_points_give_finite_answers():
    rng, tracker = np.random.default_rng(0), Tracker()
    for number in range(60):
        cloud = np.zeros(rng.choice([3, 9, 40, 2000]), [(n, "f4") for n in ("x", "y", "z", "v")])
        for name in cloud.dtype.names:
            cloud[name] = rng.choice([0, 1e-2, 1, 100]) * rng.normal(
                size=len(cloud)
            ) + rng.integers(2)
        if tracked := tracker.add(cloud, number * 10**8):
            assert np.isfinite(tracked.pose).all() and np.isfinite(tracked.pose_covariance).all()
            assert np.isfinite(tracked.objects["vx"]).all()
