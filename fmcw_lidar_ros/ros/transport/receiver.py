"""Take messages on a thread of their own.

rclpy's executor spends longer on each message than DDS does on a megabyte. This waits as
`rclpy.wait_for_message` does, on nothing but the given subscriptions.
"""

from collections.abc import Callable
from typing import Any

from rclpy.callback_groups import MutuallyExclusiveCallbackGroup
from rclpy.event_handler import SubscriptionEventCallbacks
from rclpy.impl.implementation_singleton import rclpy_implementation
from rclpy.node import Node

from fmcw_lidar_ros.ros.runner import start_thread
from fmcw_lidar_ros.ros.transport.serialized import take_serialized

_WAIT_NS = 50_000_000


class _NotForTheExecutor(MutuallyExclusiveCallbackGroup):
    def can_execute(self, entity: Any) -> bool:
        return False


class Receiver:
    def __init__(self, node: Node) -> None:
        self._node, self._group = node, _NotForTheExecutor()
        self._subscriptions: list[Any] = []
        self._running = False

    def subscribe(
        self, kind: type, topic: str, callback: Callable[[Any], None], qos: Any, raw: bool = False
    ) -> None:
        quiet = SubscriptionEventCallbacks(use_default_callbacks=False)
        self._subscriptions.append(
            self._node.create_subscription(
                kind,
                topic,
                callback,
                qos,
                callback_group=self._group,
                event_callbacks=quiet,
                raw=raw,
            )
        )

    def start(self) -> None:
        self._running = True
        self._thread = start_thread(self._receive)

    def stop(self) -> None:
        """Call this before the node is destroyed."""
        self._running = False
        self._thread.join()

    def _receive(self) -> None:
        context: Any = self._node.context.handle
        wait_set = rclpy_implementation.WaitSet(len(self._subscriptions), 0, 0, 0, 0, 0, context)
        while self._running:
            wait_set.clear_entities()
            for subscription in self._subscriptions:
                wait_set.add_subscription(subscription.handle)
            wait_set.wait(_WAIT_NS)
            ready = wait_set.get_ready_entities("subscription")
            for each in self._subscriptions:
                if each.handle.pointer in ready and (message := _take(each)) is not None:
                    each.callback(message)
        wait_set.destroy_when_not_in_use()


def _take(subscription: Any) -> Any:
    if subscription.raw:
        return take_serialized(subscription)
    taken = subscription.handle.take_message(subscription.msg_type, False)
    return taken[0] if taken else None
