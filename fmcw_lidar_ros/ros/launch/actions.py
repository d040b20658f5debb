"""The launch files' arguments and actions. The files themselves only pick from these."""

from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

from ament_index_python.packages import get_package_share_directory
from launch.actions import (
    DeclareLaunchArgument,
    ExecuteProcess,
    OpaqueFunction,
    RegisterEventHandler,
    Shutdown,
    TimerAction,
)
from launch.event_handlers import OnProcessIO
from launch.launch_context import LaunchContext
from launch.launch_description import LaunchDescription
from launch_ros.actions import Node
from launch_ros.parameter_descriptions import ParameterValue

from fmcw_lidar_ros.inputs.errors import InputError
from fmcw_lidar_ros.inputs.settings import Spec, convert
from fmcw_lidar_ros.ros.launch.wiring import (
    ARGUMENTS,
    ENVIRONMENT,
    NAMESPACE,
    READY,
    Plan,
    gather,
    plan_estimators,
    plan_sensor,
    plan_simulation,
)

PACKAGE = "fmcw_lidar_ros"
SENSOR_ARGUMENTS = ("source", "shards", "estimators", "one_process")


class Choices:
    """The values of a launch file's arguments."""

    def __init__(self, values: Mapping[str, str]) -> None:
        self.values = values
        self.namespace = "/" + values["namespace"].strip("/")
        overrides = {key: values[key] for key in ("scene", "source", "shards") if values.get(key)}
        self.parameters = gather(values["config"] or None, overrides, self.namespace)

    def flag(self, name: str) -> bool:
        return bool(convert(name, self.values[name], False, Spec("")))


def describe(names: Iterable[str], build: Callable[[Choices], list[Any]]) -> LaunchDescription:
    """Declare these arguments and the common ones, then launch what `build` makes of them."""
    names = ["config", "namespace", "rviz", *names]

    def actions(context: LaunchContext) -> list[Any]:
        choices = Choices({name: context.launch_configurations[name] for name in names})
        made = [_node(each) if isinstance(each, Plan) else each for each in build(choices)]
        return [*made, _rviz(choices)] if choices.flag("rviz") else made

    declared = [
        DeclareLaunchArgument(n, default_value=ARGUMENTS[n][0], description=ARGUMENTS[n][1])
        for n in names
    ]
    return LaunchDescription([*declared, OpaqueFunction(function=actions)])


def simulation(chosen: Choices) -> list[Any]:
    return plan_simulation(chosen.parameters, chosen.namespace)


def sensor(chosen: Choices) -> list[Any]:
    plans = plan_sensor(chosen.parameters, chosen.namespace, chosen.flag("one_process"))
    return [p for p in plans if chosen.flag("estimators") or p.executable != "estimator_node"]


def recorder(chosen: Choices) -> ExecuteProcess:
    bag = Path(chosen.values["bag"]).expanduser()
    if bag.exists():
        raise InputError(f"{bag} exists; give a new folder as bag")
    topics = f"^{chosen.namespace.rstrip('/')}/(iq(_[0-9]+)?|metadata)$|^/tf_static$"
    return _ros2_bag("record", "--output", str(bag), "--regex", topics)


def replay(chosen: Choices) -> list[Any]:
    bag = Path(chosen.values["bag"]).expanduser()
    if not bag.exists():
        raise InputError(f"the bag {bag} does not exist")
    rate = convert("rate", chosen.values["rate"], 1.0, Spec("", 1e-3, 1e4))
    # A replay must give the same clouds each time, however busy the machine is.
    chosen.parameters.setdefault("weak_search", "always")
    chosen.parameters["use_sim_time"] = chosen.flag("use_sim_time")
    # The delay is for discovery. The default read-ahead would be a gigabyte of I/Q.
    words = [
        "play",
        str(bag),
        "--rate",
        str(rate),
        "--delay",
        "1",
        "--read-ahead-queue-size",
        "200",
    ]
    words += ["--wait-for-all-acked", "2000", *["--loop"] * chosen.flag("loop")]
    words += ["--clock", "100"] * chosen.flag("use_sim_time")
    players, waiting = [_ros2_bag(*words)], plan_estimators(chosen.parameters, chosen.namespace)
    estimators = list(map(_node, waiting))

    def play_once_ready(event: Any) -> ExecuteProcess | None:
        if waiting and event.action in estimators and READY.encode() in event.text:
            waiting.pop()
        return players.pop() if players and not waiting else None

    handler = OnProcessIO(on_stdout=play_once_ready, on_stderr=play_once_ready)
    return [RegisterEventHandler(handler), *estimators]


def _ros2_bag(*words: str) -> ExecuteProcess:
    """The launch ends soon after `ros2 bag` does, so that a full disk cannot go unseen."""
    return ExecuteProcess(
        cmd=["ros2", "bag", *words, "--disable-keyboard-controls"],
        output="screen",
        sigterm_timeout="30",  # A long bag's index takes a while to write after Ctrl-C.
        on_exit=_end_soon,
    )


def _end_soon(event: Any, context: LaunchContext) -> list[Any]:
    return [] if context.is_shutdown else [TimerAction(period=1.0, actions=[Shutdown()])]


def _node(plan: Plan) -> Node:
    # Typed, or launch would read a text such as "1" or "on" as YAML.
    parameters = {
        key: ParameterValue(value, value_type=str) if isinstance(value, str) else value
        for key, value in plan.parameters.items()
    }
    return Node(
        package=PACKAGE,
        executable=plan.executable,
        namespace=plan.namespace,
        parameters=[parameters],
        remappings=list(plan.remappings),
        additional_env=ENVIRONMENT,
        output="screen",
    )


def _rviz(choices: Choices) -> Node:
    view = Path(get_package_share_directory(PACKAGE), "config", "fmcw_lidar.rviz")
    return Node(
        package="rviz2",
        executable="rviz2",
        arguments=["-d", str(view), "-f", choices.parameters["frame_id"]],
        parameters=[{"use_sim_time": choices.parameters.get("use_sim_time", False)}],
        remappings=[(f"{NAMESPACE}/points", f"{choices.namespace.rstrip('/')}/points")],
    )
