"""A ROS node inside a command, on this host alone, with child processes that end with it."""

import os
import subprocess
import time
from collections.abc import Callable, Sequence
from importlib.util import find_spec
from typing import Any

from fmcw_lidar_ros.inputs.errors import InputError
from fmcw_lidar_ros.ros.launch.dds import confine
from fmcw_lidar_ros.ros.launch.processes import spawn, stop
from fmcw_lidar_ros.ros.launch.wiring import ENVIRONMENT, NAMESPACE, NodeProcess
from fmcw_lidar_ros.ros.signals import handle

_POLL_INTERVAL = 0.05  # Seconds between two looks for a Ctrl-C, or for a child that has ended.


def require_rclpy() -> None:
    if find_spec("rclpy") is None:
        raise InputError(
            "this command needs rclpy: source a ROS 2 install, or run pip install '.[ros]'"
        )


def unsubscribe(node: Any) -> None:
    """Call this before the publishers end.

    Fast DDS 3 can deadlock if one leaves while this process is acknowledging its messages.
    """
    for subscription in list(node.subscriptions):
        node.destroy_subscription(subscription)


class Session:
    """A context manager that starts `nodes` as processes, and here a node called `name`.

    In it, Ctrl-C only makes `wait` false, so that files get finished.
    """

    def __init__(
        self, name: str, nodes: Sequence[NodeProcess] = (), namespace: str = NAMESPACE
    ) -> None:
        require_rclpy()
        self._name, self._nodes, self._namespace = name, nodes, namespace
        self.children: dict[subprocess.Popen[bytes], NodeProcess] = {}
        self.interrupted = False
        self.node: Any = None

    def __enter__(self) -> "Session":
        self._restore_handlers = handle(self._interrupt)
        confine(os.environ)
        try:
            for node in self._nodes:  # First, so that they start while ROS loads here.
                command = [*node.command(), "--log-level", "warn"]
                self.children[spawn(command, {**os.environ, **ENVIRONMENT})] = node
            self._start_ros()
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        if self.node:
            unsubscribe(self.node)
        stop(self.children)
        if self.node:
            import rclpy

            self._executor.shutdown()
            self.node.destroy_node()
            rclpy.try_shutdown()
        self._restore_handlers()

    def wait(self, seconds: float, until: Callable[[], bool] = lambda: False) -> bool:
        """Run the node's callbacks for this long, or `until`. False if the user wants to stop."""
        deadline = time.monotonic() + seconds
        while not self.interrupted and not until() and (left := deadline - time.monotonic()) > 0:
            self._executor.spin_once(min(left, _POLL_INTERVAL))
            for child, node in self.children.items():
                if child.poll() is not None and not self.interrupted:
                    raise InputError(f"{node.executable} has ended, with status {child.returncode}")
        return not self.interrupted

    def _start_ros(self) -> None:
        from rclpy.executors import SingleThreadedExecutor
        from rclpy.node import Node

        from fmcw_lidar_ros.ros.runner import init_ros
        from fmcw_lidar_ros.ros.transport.tuning import tune_process

        tune_process()
        init_ros([])
        self._executor = SingleThreadedExecutor()
        self.node = Node(self._name, namespace=self._namespace, start_parameter_services=False)
        self._executor.add_node(self.node)

    def _interrupt(self, *_: object) -> None:
        self.interrupted = True
