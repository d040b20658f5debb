"""Take serialized messages on a thread of their own, or else through the node's executor."""

import threading
from collections.abc import Callable, Mapping
from typing import Any

from rclpy.callback_groups import MutuallyExclusiveCallbackGroup
from rclpy.event_handler import SubscriptionEventCallbacks
from rclpy.node import Node
from rclpy.qos import QoSProfile

from fmcw_lidar_ros.ros.runner import start_thread
from fmcw_lidar_ros.ros.transport import internals

_WAIT_TIME = 0.05  # Seconds: the longest that `stop` has to wait.

Callback = Callable[[memoryview, bytes], None]
"""It gets a message's bytes, and its publisher's id, which is empty if rclpy does not tell it."""


class _NotForTheExecutor(MutuallyExclusiveCallbackGroup):
    def can_execute(self, entity: Any) -> bool:
        return False


class Receiver:
    """Subscribe, then `start`. The callbacks run one at a time, until `stop`."""

    def __init__(self, node: Node) -> None:
        self._node = node
        self._group = _NotForTheExecutor() if internals.IS_TESTED else None
        self._callbacks: dict[Any, Callback] = {}
        self._stopping = threading.Event()
        self._thread: threading.Thread | None = None

    def subscribe(self, kind: type, topic: str, callback: Callback, qos: QoSProfile | int) -> None:
        """The arguments are those of rclpy's `create_subscription`."""

        def from_executor(data: bytes, info: Mapping[str, Any]) -> None:
            sender = info.get("publisher_gid")  # rclpy gives it from Lyrical on.
            callback(memoryview(data), bytes(sender["data"]) if sender else b"")

        quiet = SubscriptionEventCallbacks(use_default_callbacks=False)
        subscription = self._node.create_subscription(
            kind,
            topic,
            from_executor,
            qos,
            callback_group=self._group,
            event_callbacks=quiet,
            raw=True,
        )
        self._callbacks[subscription] = callback

    def start(self) -> None:
        if internals.IS_TESTED:
            self._thread = start_thread(self._receive)

    def stop(self) -> None:
        """Call this before the node is destroyed."""
        self._stopping.set()
        if self._thread:
            self._thread.join()

    def _receive(self) -> None:
        wait_set = internals.WaitSet(self._node, self._callbacks)
        while not self._stopping.is_set():
            for subscription, data, sender in wait_set.take(_WAIT_TIME):
                self._callbacks[subscription](data, sender)
        wait_set.close()
