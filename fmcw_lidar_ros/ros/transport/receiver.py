"""Take messages on a thread of their own.

rclpy's executor spends longer on each message than DDS does on a megabyte. This waits as
`rclpy.wait_for_message` does, on nothing but the given subscriptions. Where rclpy lacks
the private parts for that, the executor takes them after all.
"""

import threading
from collections.abc import Callable
from typing import Any

from rclpy.callback_groups import MutuallyExclusiveCallbackGroup
from rclpy.event_handler import SubscriptionEventCallbacks
from rclpy.node import Node

from fmcw_lidar_ros.ros.internals import MISSING, fall_back, implementation
from fmcw_lidar_ros.ros.runner import start_thread
from fmcw_lidar_ros.ros.transport.serialized import CAN_TAKE, take_serialized

_WAIT_NS = 50_000_000  # The longest that `stop` has to wait.
_TASK = "to wait for I/Q"
_rclpy = implementation(_TASK, "WaitSet", "Subscription.take_message")


class _NotForTheExecutor(MutuallyExclusiveCallbackGroup):
    is_left_to_it = False

    def can_execute(self, entity: Any) -> bool:
        return self.is_left_to_it and bool(super().can_execute(entity))


class Receiver:
    def __init__(self, node: Node) -> None:
        self._node, self._group = node, _NotForTheExecutor()
        self._subscriptions: dict[Any, Callable[..., None]] = {}
        self._running = False
        self._thread: threading.Thread | None = None

    def subscribe(
        self, kind: type, topic: str, callback: Callable[..., None], qos: Any, raw: bool = False
    ) -> None:
        """A `raw` callback gets the bytes, and its publisher's id; that is empty if unknown."""
        quiet = SubscriptionEventCallbacks(use_default_callbacks=False)
        subscription = self._node.create_subscription(
            kind,
            topic,
            (lambda data: callback(memoryview(data), b"")) if raw else callback,
            qos,
            callback_group=self._group,
            event_callbacks=quiet,
            raw=raw,
        )
        self._subscriptions[subscription] = callback

    def start(self) -> None:
        if wait_set := self._make_wait_set():
            self._running = True
            self._thread = start_thread(lambda: self._receive(wait_set))
        else:
            self._group.is_left_to_it = True

    def stop(self) -> None:
        """Call this before the node is destroyed."""
        self._running = False
        if self._thread:
            self._thread.join()

    def _make_wait_set(self) -> Any:
        """One that has been seen to work, or None."""
        if not (_rclpy and CAN_TAKE):
            return None
        try:
            context = self._node.context.handle
            wait_set = _rclpy.WaitSet(len(self._subscriptions), 0, 0, 0, 0, 0, context)
            self._wait(wait_set, 0)
        except MISSING as error:
            return fall_back(_TASK, str(error))
        return wait_set

    def _wait(self, wait_set: Any, nanoseconds: int) -> list[Any]:
        wait_set.clear_entities()
        for subscription in self._subscriptions:
            wait_set.add_subscription(subscription.handle)
        wait_set.wait(nanoseconds)
        ready = wait_set.get_ready_entities("subscription")
        return [each for each in self._subscriptions if each.handle.pointer in ready]

    def _receive(self, wait_set: Any) -> None:
        while self._running:
            for each in self._wait(wait_set, _WAIT_NS):
                if taken := _take(each):
                    self._subscriptions[each](*taken)
        wait_set.destroy_when_not_in_use()


def _take(subscription: Any) -> tuple[Any, ...] | None:
    """The arguments of its callback."""
    if subscription.raw:
        return take_serialized(subscription)
    taken = subscription.handle.take_message(subscription.msg_type, False)
    return taken[:1] if taken else None
