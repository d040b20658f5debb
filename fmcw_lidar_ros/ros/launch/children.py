"""A launch file's processes: how they start, and what their end means."""

import signal
from collections.abc import Callable, Mapping
from typing import Any

from launch.actions import EmitEvent, ExecuteProcess, RegisterEventHandler, Shutdown
from launch.event_handlers import OnProcessExit, OnProcessStart, OnShutdown
from launch.events import matches_action
from launch.events.process import SignalProcess
from launch.launch_context import LaunchContext
from launch.substitutions import LaunchConfiguration
from launch_ros.actions import Node
from launch_ros.parameter_descriptions import ParameterValue

from fmcw_lidar_ros.inputs.errors import InputError
from fmcw_lidar_ros.ros.launch.wiring import ENVIRONMENT, NodeProcess

PACKAGE = "fmcw_lidar_ros"
# Python prints a traceback for a SIGINT that comes while it starts, but none for a SIGTERM.
# So a process starts with SIGINT ignored, and is sent SIGTERM at shutdown.
_IGNORE_SIGINT = """sh -c 'trap "" INT; exec "$@"' sh """
_INDEX_TIME = "30"  # A long bag's index takes a while to write after Ctrl-C.


def node(process: NodeProcess, environment: Mapping[str, str], *arguments: str) -> list[Any]:
    """The actions that start one of our nodes, with these variables and arguments added."""
    # Typed, or launch would read a text such as "1" or "on" as YAML.
    parameters = {
        key: ParameterValue(value, value_type=str) if isinstance(value, str) else value
        for key, value in process.parameters.items()
    }
    return _process(
        Node,
        package=PACKAGE,
        executable=process.executable,
        exec_name=process.executable,
        namespace=process.namespace,
        arguments=list(arguments),
        parameters=[parameters],
        remappings=list(process.remappings),
        additional_env={**ENVIRONMENT, **environment},
    )


def ros2_bag(command: list[str], environment: Mapping[str, str]) -> list[Any]:
    """The actions that run `ros2 bag`, with these variables added."""
    return _process(
        ExecuteProcess,
        cmd=["ros2", "bag", *command, "--disable-keyboard-controls"],
        name=f"bag_{command[0]}",
        sigterm_timeout=_INDEX_TIME,
        additional_env=dict(environment),
    )


def exit_handler(needed: list[Any], awaited: list[Any]) -> RegisterEventHandler:
    """End the launch once all of `awaited` have ended, and fail it if one of `needed` fails.

    One that is not awaited fails by any end, since it was meant to outlast the others.
    """
    running = [action for action in awaited if isinstance(action, ExecuteProcess)]

    def on_exit(event: Any, context: LaunchContext) -> Shutdown | None:
        if context.is_shutdown:
            return None
        if event.action in needed and (event.returncode or event.action not in awaited):
            # Only an exception makes `ros2 launch` itself exit with an error.
            raise InputError(f"{event.process_name} has ended, with status {event.returncode}")
        if event.action not in running:
            return None
        running.remove(event.action)
        return None if running else Shutdown()

    return RegisterEventHandler(OnProcessExit(on_exit=on_exit))


def _process(kind: Callable[..., Any], **options: Any) -> list[Any]:
    prefix = [_IGNORE_SIGINT, LaunchConfiguration("launch-prefix", default="")]
    process = kind(prefix=prefix, output="screen", **options)

    def terminate(*_: object) -> EmitEvent | None:
        event = SignalProcess(signal_number=signal.SIGTERM, process_matcher=matches_action(process))
        return EmitEvent(event=event) if process.return_code is None else None

    def on_start(_: object, context: LaunchContext) -> Any:
        if context.is_shutdown:
            return terminate()
        return RegisterEventHandler(OnShutdown(on_shutdown=terminate))

    return [RegisterEventHandler(OnProcessStart(target_action=process, on_start=on_start)), process]
