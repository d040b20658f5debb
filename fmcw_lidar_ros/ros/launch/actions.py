"""The launch files' arguments and actions. The files themselves only pick from these.

`ros2 launch` runs this under the system's Python, so it may import only what ROS ships.
"""

# ruff: noqa: E402
from fmcw_lidar_ros.ros.launch.ctrl_c import leave_ctrl_c_to_launch

leave_ctrl_c_to_launch()  # First, since the imports below take a while.

import os
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

from ament_index_python.packages import get_package_share_directory, get_packages_with_prefixes
from launch.actions import DeclareLaunchArgument, OpaqueFunction
from launch.launch_context import LaunchContext
from launch.launch_description import LaunchDescription
from launch.logging import launch_config
from launch_ros.actions import Node

from fmcw_lidar_ros.config.driver_settings import PLAYBACK_RATES
from fmcw_lidar_ros.inputs.errors import InputError
from fmcw_lidar_ros.inputs.settings import Spec, convert
from fmcw_lidar_ros.ros.launch.bag_commands import (
    play_command,
    player_name,
    queue_option,
    record_command,
    recorded_shards,
)
from fmcw_lidar_ros.ros.launch.children import PACKAGE, exit_handler, node, ros2_bag
from fmcw_lidar_ros.ros.launch.dds import large_messages
from fmcw_lidar_ros.ros.launch.wiring import (
    ARGUMENTS,
    NAMESPACE,
    NodeProcess,
    find_config,
    gather,
    plan_estimator,
    plan_sensor,
    plan_simulation,
    plan_tracker,
    plan_viewer,
)

SENSOR_ARGUMENTS = ("source", "shards", "estimators", "one_process")
_PROCESSES_BESIDE_ESTIMATORS = 5  # Driver, tracker, RViz, view, and the simulator or `ros2 bag`.


class Arguments:
    """The values of a launch file's arguments."""

    def __init__(self, values: Mapping[str, str], environment: Mapping[str, str]) -> None:
        self.values = values
        self.namespace = "/" + values["namespace"].strip("/")
        self.share = Path(get_package_share_directory(PACKAGE))
        overrides = {key: values[key] for key in ("scene", "source", "shards") if values.get(key)}
        config = find_config(values["config"], self.share) if values["config"] else None
        self.parameters = gather(config, overrides, self.namespace)
        processes = self.parameters.get("shards", 1) + _PROCESSES_BESIDE_ESTIMATORS
        self.dds = large_messages(environment, self.share / "config/fastdds_network.xml", processes)

    def flag(self, name: str) -> bool:
        return bool(convert(name, self.values[name], False, Spec("")))

    def start(self, nodes: Iterable[NodeProcess], *argv: str) -> list[Any]:
        return [action for each in nodes for action in node(each, self.dds, *argv)]


def describe(names: Iterable[str], build: Callable[[Arguments], list[Any]]) -> LaunchDescription:
    """Declare these arguments and the common ones, then launch what `build` makes of them."""
    names = ["config", "namespace", "rviz", "view", "view_address", "track", *names]

    def actions(context: LaunchContext) -> list[Any]:
        args = Arguments({name: context.launch_configurations[name] for name in names}, os.environ)
        started, address = build(args), args.values["view_address"]
        if args.flag("track"):
            started += args.start([plan_tracker(args.parameters, args.namespace)])
        if args.flag("view") or address:
            started += args.start([plan_viewer(address, args.namespace)])
        return [*started, _rviz(args)] if args.flag("rviz") else started

    declared = [
        DeclareLaunchArgument(n, default_value=ARGUMENTS[n][0], description=ARGUMENTS[n][1])
        for n in names
    ]
    return LaunchDescription([*declared, OpaqueFunction(function=actions)])


def simulation(args: Arguments) -> list[Any]:
    """The simulator, the driver and the estimators."""
    return _together(args, plan_simulation(args.parameters, args.namespace))


def sensor(args: Arguments) -> list[Any]:
    """The driver and the estimators."""
    return _together(args, _plan_sensor(args))


def _together(args: Arguments, nodes: list[NodeProcess]) -> list[Any]:
    """The end of one ends the launch, but for a shard's estimator, whose share the others take."""
    started, needed = [], []
    for each in nodes:
        started += (actions := args.start([each]))
        if not (each.executable == "estimator_node" and each.parameters["shard"]):
            needed += actions
    return [exit_handler(needed, []), *started]


def _plan_sensor(args: Arguments, recorders: int = 0) -> list[NodeProcess]:
    one_process = args.flag("one_process")
    estimators = one_process or args.flag("estimators")
    return plan_sensor(args.parameters, args.namespace, one_process, estimators, recorders)


def record(args: Arguments) -> list[Any]:
    """The driver and the estimators, with `ros2 bag record`."""
    command = record_command(Path(args.values["bag"]).expanduser(), args.namespace)
    nodes = args.start(_plan_sensor(args, recorders=1))
    recorder = ros2_bag([*command, *_queue_option(args)], args.dds)
    driver = nodes[-1]
    # Neither a full disk nor a dead driver may go unseen. An estimator's end loses nothing.
    return [exit_handler([*recorder, driver], recorder), *recorder, *nodes]


def replay(args: Arguments) -> list[Any]:
    """`ros2 bag play`, with an estimator for each shard in the bag."""
    bag = Path(args.values["bag"]).expanduser()
    namespace, given = args.namespace, args.parameters
    rate = convert("rate", args.values["rate"], 1.0, Spec("", *PLAYBACK_RATES))
    counts = _count_messages(bag)
    shards = recorded_shards(bag, namespace, counts)
    if given.get("shard") and given["shard"] in shards:
        shards = [given["shard"]]
    # A replay must give the same clouds each time, however busy the machine is.
    given.setdefault("weak_search", "always")
    given["use_sim_time"] = args.flag("use_sim_time")
    # In a bag that holds a clock, the stamps are in that clock's time.
    clock = given["use_sim_time"] and not counts.get("/clock")
    command = play_command(bag, namespace, rate, args.flag("loop"), clock)
    player = ros2_bag([*command, *_queue_option(args)], args.dds)
    nodes = [plan_estimator(given, namespace, n)._replace(executable="replay_node") for n in shards]
    estimators = args.start(nodes, str(bag), player_name(namespace), *map(str, shards))
    return [exit_handler([*player, *estimators], [*player, *estimators]), *player, *estimators]


def _queue_option(args: Arguments) -> list[str]:
    return queue_option(Path(launch_config.log_dir), args.namespace)


def _count_messages(bag: Path) -> dict[str, int]:
    """By topic, as the player will see them."""
    from rosbag2_py import Info

    if not bag.exists():
        raise InputError(f"the bag {bag} does not exist")
    if bag.is_dir() and not (bag / "metadata.yaml").exists():
        if not any(file.suffix in (".mcap", ".db3") for file in bag.iterdir()):
            raise InputError(f"{bag} is no bag: it has no .mcap or .db3 file")
        raise InputError(f"the bag {bag} has no metadata.yaml; run: ros2 bag reindex {bag}")
    try:
        topics = Info().read_metadata(str(bag), "").topics_with_message_count
    except RuntimeError as error:
        raise InputError(f"ros2 bag cannot read {bag}: {error}") from None
    return {topic.topic_metadata.name: topic.message_count for topic in topics}


def _rviz(args: Arguments) -> Node:
    if "rviz2" not in get_packages_with_prefixes():  # Later, launch would leave our nodes running.
        raise InputError("rviz:=true needs the package rviz2; install it, or use view:=true")
    view = args.share / "config/fmcw_lidar.rviz"
    return Node(
        package="rviz2",
        executable="rviz2",
        arguments=["-d", str(view), "-f", args.parameters["frame_id"]],
        parameters=[{"use_sim_time": args.parameters.get("use_sim_time", False)}],
        remappings=[
            (f"{NAMESPACE}/{t}", f"{args.namespace.rstrip('/')}/{t}") for t in ("points", "markers")
        ],
        additional_env=args.dds,
    )
