"""All that we use of rclpy's private parts: a quicker way for serialized messages.

rclpy's public API copies each message once or twice more, holds the GIL while DDS copies it, and
spends longer in its executor than DDS does on a megabyte. So this calls rcl's C interface, and
waits without the executor. docs/hardware.md gives what that saves. The layout of rcl's structures
may change between distributions, so any that was not tested gets the public API.
"""

import ctypes
import functools
import importlib.metadata
from collections.abc import Collection, Iterator
from typing import Any

import numpy as np
from rclpy.node import Node
from rclpy.publisher import Publisher
from rclpy.subscription import Subscription

_TESTED_VERSIONS = ("7.1.", "9.1.")  # Jazzy and Kilted.
IS_TESTED = any(
    rclpy.version.startswith(_TESTED_VERSIONS)
    for rclpy in importlib.metadata.distributions(name="rclpy")
)

_NOTHING_TO_TAKE = 401  # RCL_RET_SUBSCRIPTION_TAKE_FAILED
_POINTER = ctypes.c_void_p


class _Allocator(ctypes.Structure):
    """rcutils_allocator_t: four functions and their state."""

    _fields_ = (("pointers", _POINTER * 5),)


class _Message(ctypes.Structure):
    """rcl_serialized_message_t."""

    _fields_ = (
        ("buffer", _POINTER),
        ("length", ctypes.c_size_t),
        ("capacity", ctypes.c_size_t),
        ("allocator", _Allocator),
    )


class _Info(ctypes.Structure):
    """rmw_message_info_t."""

    _fields_ = (
        ("stamps_and_numbers", ctypes.c_int64 * 4),
        ("middleware", _POINTER),
        ("publisher", ctypes.c_ubyte * 16),
        ("from_intra_process", ctypes.c_bool),
    )


class _Rcl:
    """rcl's functions. Those of `slow` release the GIL."""

    def __init__(self) -> None:
        from rclpy.impl.implementation_singleton import rclpy_implementation

        self.wait_set: Any = rclpy_implementation.WaitSet
        path = rclpy_implementation.__file__  # A lookup there finds the rcl that it is linked to.
        slow, quick, message = ctypes.CDLL(path), ctypes.PyDLL(path), ctypes.POINTER(_Message)
        self.publish = _bind(slow.rcl_publish_serialized_message, _POINTER, message, _POINTER)
        self.take = _bind(slow.rcl_take_serialized_message, _POINTER, message, _POINTER, _POINTER)
        self.free = _bind(quick.rcutils_uint8_array_fini, message)
        self.reset_error = _bind(quick.rcutils_reset_error, returns=None)
        self.allocator = _bind(quick.rcutils_get_default_allocator, returns=_Allocator)()


def _bind(function: Any, *arguments: Any, returns: Any = ctypes.c_int32) -> Any:
    function.argtypes, function.restype = arguments, returns
    return function


_rcl = functools.cache(_Rcl)


class _Taken:
    """Memory that rcl allocated, which lives as long as any view of it."""

    def __init__(self, message: _Message) -> None:
        self._message, self._free = message, _rcl().free  # At exit, globals may go before this.
        shape, data = (message.length,), (message.buffer, True)
        self.__array_interface__ = {"version": 3, "typestr": "|u1", "shape": shape, "data": data}

    def __del__(self) -> None:
        self._free(self._message)


def publish_serialized(publisher: Publisher, data: bytes | bytearray | memoryview) -> bool:
    """False if the middleware refuses the message. `data` can be reused once this returns."""
    if not IS_TESTED:
        try:
            publisher.publish(bytes(data))
        except RuntimeError:
            return False
        return True
    address = np.frombuffer(data, np.uint8).__array_interface__["data"][0]
    message = _Message(address, len(data), len(data))
    with publisher.handle:
        failure = _rcl().publish(publisher.handle.pointer, message, None)
    if failure:
        _rcl().reset_error()
    return not failure


class WaitSet:
    """Takes the messages of some subscriptions of a node. Make one only if `IS_TESTED`."""

    def __init__(self, node: Node, subscriptions: Collection[Subscription]) -> None:
        self._subscriptions = subscriptions
        self._set = _rcl().wait_set(len(subscriptions), 0, 0, 0, 0, 0, node.context.handle)

    def take(self, timeout: float) -> Iterator[tuple[Subscription, memoryview, bytes]]:
        """Wait up to `timeout` seconds. Yields a subscription, its message and the sender's id."""
        self._set.clear_entities()
        for subscription in self._subscriptions:
            self._set.add_subscription(subscription.handle)
        self._set.wait(round(timeout * 1e9))
        ready = self._set.get_ready_entities("subscription")
        for subscription in self._subscriptions:
            if subscription.handle.pointer in ready and (taken := _take(subscription)):
                yield subscription, *taken

    def close(self) -> None:
        self._set.destroy_when_not_in_use()


def _take(subscription: Subscription) -> tuple[memoryview, bytes] | None:
    message, info = _Message(None, 0, 0, _rcl().allocator), _Info()
    with subscription.handle:
        failure = _rcl().take(subscription.handle.pointer, message, ctypes.byref(info), None)
    taken = _Taken(message)
    if failure not in (0, _NOTHING_TO_TAKE):
        _rcl().reset_error()
        raise OSError(f"cannot take a message from {subscription.topic_name}: rcl error {failure}")
    if failure or not message.length:
        return None
    return np.asarray(taken).data, bytes(info.publisher)
