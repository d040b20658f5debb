"""The shipped configs in the real Nav2 and robot_localization, wherever those are installed."""

import dataclasses
import itertools
from pathlib import Path

import numpy as np
import pytest
import yaml
from launching import is_built, is_installed, launch
from live_data import SMALL
from ros_harness import ros  # noqa: F401

# isort: split
from ament_index_python import get_package_prefix
from geometry_msgs.msg import Twist, Vector3
from lifecycle_msgs.msg import Transition
from lifecycle_msgs.srv import ChangeState
from nav_msgs.msg import OccupancyGrid, Odometry
from rclpy.qos import QoSProfile
from scene_tools import stored_scene, write_scene
from scipy.spatial.transform import Rotation
from sensor_msgs.msg import LaserScan, PointCloud2
from std_msgs.msg import String

from fmcw_lidar_ros.formats.iq.metadata import encode_metadata
from fmcw_lidar_ros.formats.iq.table import to_table
from fmcw_lidar_ros.formats.point_cloud import read_table, stamp_ns
from fmcw_lidar_ros.ros.transport.clouds import to_message
from fmcw_lidar_ros.ros.transport.topics import IQ_QOS, LATCHED
from fmcw_lidar_ros.sensor.frame import pattern_frame
from fmcw_lidar_ros.simulation.echo import synthesize
from fmcw_lidar_ros.simulation.scene_file import load_scene

CONFIGS = Path(__file__).parents[2] / "config"
LEVEL = dataclasses.replace(SMALL, scan=dataclasses.replace(SMALL.scan, elevation_deg=(0, 0.1)))


def needs(package):
    reason = f"{package} is not installed beside a colcon build of this package"
    return pytest.mark.skipif(not (is_built() and is_installed(package)), reason=reason)


def shipped(ros, file, *keys):
    """A section of a shipped file, for the test's namespace."""
    section = yaml.safe_load((CONFIGS / file).read_text().replace("/fmcw_lidar", ros.namespace))
    for key in (*keys, "ros__parameters"):
        section = section[key]
    return section


def write(path, parameters):
    path.write_text(yaml.safe_dump({"/**": {"ros__parameters": parameters}}))
    return path


def start(ros, folder, package, executable, parameters, name):
    file = write(folder / f"{name}.yaml", parameters)
    program = Path(get_package_prefix(package), "lib", package, executable)
    words = ["--params-file", file, "-r", f"__ns:={ros.namespace}/{name}"]
    return ros.spawn([program, "--ros-args", *words])


def activate(ros, node):
    for step in (Transition.TRANSITION_CONFIGURE, Transition.TRANSITION_ACTIVATE):
        assert ros.call(ChangeState, f"{node}/change_state", transition=Transition(id=step)).success


def simulate(ros, folder, **changes):
    config = write(folder / "simulation.yaml", shipped(ros, "navigation.yaml", "/**") | changes)
    launch(ros, "simulation", config=config)
    ros.status("estimator", lambda status: status["scans"])


class Sensor:
    """Sends one scan of a wall at 5 m, or of one of its faults, with the present time."""

    def __init__(self, ros, rng, **parameters):
        self._ros, self._numbers = ros, itertools.count()
        self._iq = ros.node.create_publisher(PointCloud2, "iq", IQ_QOS)
        self._metadata = ros.node.create_publisher(String, "metadata", LATCHED)
        wall, nothing = (
            synthesize(LEVEL.sensor, np.full(48, 5.0), 0.0, db, rng)[..., None].view(np.float32)
            for db in (20.0, -np.inf)
        )
        # At this rate, no host has the time to search an empty beam for a weak echo.
        hurried = dataclasses.replace(LEVEL, scan=dataclasses.replace(LEVEL.scan, rate=1e4))
        lossy = np.r_[:16, 32:48]
        self._kinds = {
            "well": (LEVEL, slice(None), wall),
            "overload": (hurried, slice(None), nothing),
            "lost packets": (LEVEL, lossy, wall[lossy]),
            "broken receiver": (LEVEL, slice(None), 0 * wall),
            "dark laser": (LEVEL, slice(None), nothing),
            "covered window": (LEVEL, slice(None), np.concatenate([wall[:7], nothing[7:]])),
        }
        self.faults = list(self._kinds)[1:]
        ros.start("estimator_node", max_delay=60.0, **parameters)
        ros.wait(lambda: self._iq.get_subscription_count() and ros.status("estimator"))

    def send(self, kind):
        description, *beams = self._kinds[kind]
        now = self._ros.node.get_clock().now().nanoseconds
        frame = pattern_frame(description, next(self._numbers), now, *beams)
        self._metadata.publish(String(data=encode_metadata(description)))
        self._iq.publish(to_message(to_table(frame), now, "base_link"))
        self._ros.spin(0.1)
        return now


def test_a_blind_sensor_publishes_no_laser_scan_until_it_sees_again(ros, rng):
    scans, clearing = (ros.listen(LaserScan, topic) for topic in ("scan", "scan_clearing"))
    sensor, well = Sensor(ros, rng), set()

    def sees_again():
        stamps = set()
        ros.wait(
            lambda: (
                stamps.add(sensor.send("well")) or stamps & published(scans) & published(clearing)
            )
        )
        well.update(stamps)

    def published(messages):
        return {stamp_ns(message.header) for message in messages}

    sees_again()
    for fault in sensor.faults:
        sensor.send(fault)
        sees_again()
    assert published(scans + clearing) <= well
    ros.status("estimator", lambda status: status["withheld_scans"] == len(sensor.faults))


def test_the_body_is_left_out_of_autowares_cloud_too(ros, rng):
    topics = [ros.listen(PointCloud2, topic) for topic in ("points", "points_autoware")]
    left_half = {"body.min_corner": [-6, 0, -1], "body.max_corner": [6, 6, 1]}
    sensor = Sensor(ros, rng, **left_half)
    ros.wait(lambda: sensor.send("well") and all(topics))
    ours, autowares = (read_table(clouds[0]) for clouds in topics)
    assert len(ours) == 24 and (ours["y"] < 0).all()
    np.testing.assert_allclose(autowares["y"], ours["y"], atol=1e-6)
    np.testing.assert_allclose(autowares["distance"], 5, atol=0.05)


@needs("nav2_collision_monitor")
def test_the_collision_monitor_stops_the_robot_of_a_blind_sensor(ros, tmp_path, rng):
    parameters = shipped(ros, "nav2.yaml", "collision_monitor") | {"base_shift_correction": False}
    start(ros, tmp_path, "nav2_collision_monitor", "collision_monitor", parameters, "nav")
    activate(ros, "nav/collision_monitor")
    wanted, given = (
        ros.node.create_publisher(Twist, "nav/cmd_vel_smoothed", 1),
        ros.listen(Twist, "nav/cmd_vel"),
    )
    sensor = Sensor(ros, rng)

    def speed(kind):
        sensor.send(kind)
        wanted.publish(Twist(linear=Vector3(x=0.5)))
        ros.spin(0.05)
        return given[-1].linear.x if given else None

    for fault in sensor.faults:
        ros.wait(lambda: speed("well") == 0.5)
        ros.wait(lambda: speed(fault) == 0, timeout=30)  # noqa: B023
        assert [speed(fault) for _ in range(10)] == [0] * 10


def start_costmaps(ros, folder):
    """The lists that the local and the global one fill."""
    maps = []
    for name in ("local_costmap", "global_costmap"):
        parameters = shipped(ros, "nav2.yaml", name, name)
        parameters |= {"use_sim_time": True, "always_send_full_costmap": True}
        if "static_layer" in parameters["plugins"]:  # There is no map server here.
            parameters["plugins"].remove("static_layer")
            parameters |= {
                "global_frame": "odom",
                "rolling_window": True,
                "width": 32,
                "height": 32,
            }
        start(ros, folder, "nav2_costmap_2d", "nav2_costmap_2d", parameters, name)
        activate(ros, f"{name}/costmap")
        maps.append(ros.listen(OccupancyGrid, f"{name}/costmap", LATCHED))
    return maps


def lethal_cells(grid):
    """Their middles, as x + iy."""
    info = grid.info
    row, column = np.divmod(np.flatnonzero(np.array(grid.data) == 100), info.width)
    corner = complex(info.origin.position.x, info.origin.position.y)
    return corner + (column + 1j * row + 0.5 + 0.5j) * info.resolution


@needs("nav2_collision_monitor")
@pytest.mark.parametrize(
    ("name", "pitch_deg", "front"),
    [
        ("car_and_child", 0, 9.8),
        ("pallet", 0, 3.0),
        ("tilted_full_circle", 15, 4.0),
        ("thin_post", 0, 4.985),
        ("obstacle_behind_walker", 0, 3.225),
        ("low_sensor", 0, None),
        ("building_past_reach", 0, None),
    ],
)
def test_a_driving_robot_stops_before_an_obstacle_and_nothing_else(
    ros, tmp_path, name, pitch_deg, front
):
    scene = stored_scene(name)
    mount = {
        "parent_frame": "base_link",
        "position": scene["vehicle"]["mount"],
        "rpy_deg": [0, pitch_deg, 0],
    }
    flags = {"follow_path": False, "publish_clock": True, "publish_tf": True}
    config = flags | {"scene": write_scene(tmp_path, **scene), "mount": mount}
    launch(ros, "simulation", config=write(tmp_path / "simulation.yaml", config))
    ros.status("estimator", lambda status: status["scans"])
    maps, odometry = start_costmaps(ros, tmp_path), ros.listen(Odometry, "ground_truth/odom")
    parameters = shipped(ros, "nav2.yaml", "collision_monitor")
    parameters |= {"use_sim_time": True, "cmd_vel_out_topic": "/cmd_vel"}
    start(ros, tmp_path, "nav2_collision_monitor", "collision_monitor", parameters, "nav")
    activate(ros, "nav/collision_monitor")
    wanted = ros.node.create_publisher(Twist, "nav/cmd_vel_smoothed", 1)

    def drive_until(condition):
        def step():
            wanted.publish(Twist(linear=Vector3(x=0.5)))
            ros.spin(0.05)
            return odometry and condition(odometry[-1].pose.pose.position.x)

        ros.wait(step, 120)
        return odometry[-1].pose.pose.position.x

    if front is None:
        drive_until(lambda x: x > 11)  # Past where the building's phantom stood.
        # A false alarm marks one cell, until the next scan clears it.
        marked = [len(lethal_cells(grid)) for grids in maps for grid in grids]
        assert max(marked) <= 2 and np.mean(marked) < 0.2
        return
    drive_until(lambda x: x > front - 0.6)
    until = odometry[-1].header.stamp.sec + 8  # Longer than an unseen obstacle is remembered.
    gap = front - drive_until(lambda _: odometry[-1].header.stamp.sec > until)
    print(f"{name}: the robot's middle stopped {gap:.2f} m before the obstacle")
    assert gap > 0.3  # The robot's radius.
    assert all((abs(lethal_cells(grids[-1]) - front) < 0.15).any() for grids in maps)


@needs("nav2_lifecycle_manager")
def test_nav2s_lifecycle_manager_starts_the_driver_without_a_bond(ros, tmp_path):
    ros.start("driver_node", autostart=False)
    ros.status("driver", lambda status: status["message"] == "inactive")
    parameters = {"node_names": [f"{ros.namespace}/driver"], "autostart": True, "bond_timeout": 0.0}
    manager = start(ros, tmp_path, "nav2_lifecycle_manager", "lifecycle_manager", parameters, "nav")
    ros.wait(lambda: "Managed nodes are active" in ros.output(manager))
    ros.status("driver", lambda status: status["message"] != "inactive")


@needs("nav2_costmap_2d")
def test_a_worker_leaves_no_trail_in_the_costmaps(ros, tmp_path):
    simulate(ros, tmp_path)
    maps = start_costmaps(ros, tmp_path)
    workers = load_scene("warehouse").bodies[-2].route
    began = ros.wait(lambda: maps[0])[-1].header.stamp.sec
    ros.wait(lambda: all(each and each[-1].header.stamp.sec > began + 35 for each in maps), 900)
    for grids in maps:
        marked = 0
        for grid in grids:
            now, lethal = stamp_ns(grid.header) * 1e-9, lethal_cells(grid)
            on_aisle = lethal[(abs(lethal.imag + 1.6) < 0.5) & (abs(lethal.real) < 15)]
            x, y = workers.states(np.linspace(max(now - 2, 0), now, 21))[:, :2].T
            assert (np.abs(on_aisle[:, None] - (x + 1j * y)).min(axis=1) < 0.5).all()
            marked += len(on_aisle)
        assert marked


@needs("robot_localization")
def test_the_ekf_follows_a_tilted_sensor_whose_scan_is_level(ros, tmp_path):
    from tf2_msgs.msg import TFMessage

    mount = shipped(ros, "navigation.yaml", "/**")["mount"] | {"rpy_deg": [5.0, 15.0, 30.0]}
    simulate(ros, tmp_path, publish_tf=False, mount=mount)
    parameters = shipped(ros, "robot_localization.yaml", "ekf_filter_node")
    del parameters["imu0"]
    parameters["odom0"] = f"{ros.namespace}/ground_truth/odom"
    parameters |= {"odom0_config": parameters.pop("imu0_config"), "use_sim_time": True}
    start(ros, tmp_path, "robot_localization", "ekf_node", parameters, "ekf")
    filtered, true = (
        ros.listen(Odometry, "ekf/odometry/filtered"),
        ros.listen(Odometry, "ground_truth/odom"),
    )
    both = QoSProfile(depth=2, durability=LATCHED.durability)
    fixed, scans = ros.listen(TFMessage, "/tf_static", both), ros.listen(LaserScan, "scan")
    command = ros.node.create_publisher(Twist, "/cmd_vel", 1)
    ros.wait(lambda: len(filtered) > 30 and scans and len(fixed) == 2)
    forward = Twist(linear=Vector3(x=1.0))
    ros.wait(lambda: command.publish(forward) or true[-1].pose.pose.position.x > 4)
    ros.wait(
        lambda: true[-1].twist.twist.linear.x == 0 and abs(filtered[-1].twist.twist.linear.x) < 0.01
    )
    ours, real = (odometry[-1].pose.pose.position for odometry in (filtered, true))
    assert (ours.x, ours.y) == pytest.approx((real.x, real.y), abs=0.3)

    turns = {
        t.child_frame_id: t.transform.rotation for message in fixed for t in message.transforms
    }
    frame = scans[-1].header.frame_id
    to_sensor, to_level = (
        Rotation.from_quat([q.x, q.y, q.z, q.w])
        for q in (turns[frame.removesuffix("_level")], turns[frame])
    )
    assert (to_sensor * to_level).as_euler("xyz", degrees=True) == pytest.approx([0, 0, 30])


@needs("nav2_costmap_2d")
def test_the_costmaps_run_on_the_trackers_odometry(ros, tmp_path):
    scene = write_scene(tmp_path, **stored_scene("pallet"))
    config = shipped(ros, "navigation.yaml", "/**") | {"scene": scene, "tracking.publish_tf": True}
    launch(ros, "simulation", config=write(tmp_path / "simulation.yaml", config), track=True)
    ours, true = (ros.listen(Odometry, topic) for topic in ("odom", "ground_truth/odom"))
    ros.wait(lambda: ours and true)
    maps, command = start_costmaps(ros, tmp_path), ros.node.create_publisher(Twist, "/cmd_vel", 1)
    forward = Twist(linear=Vector3(x=0.3))
    ros.wait(lambda: command.publish(forward) or true[-1].pose.pose.position.x > 1)
    until = true[-1].header.stamp.sec + 3
    ros.wait(lambda: all(each and each[-1].header.stamp.sec > until for each in maps))
    here, real = (odometry[-1].pose.pose.position for odometry in (ours, true))
    print(f"the tracker is at {here}, and the robot at {real}")
    assert (here.x, here.y, here.z) == pytest.approx((real.x, real.y, 0), abs=0.05)
    assert all((abs(lethal_cells(grids[-1]) - 3.0) < 0.15).any() for grids in maps)
