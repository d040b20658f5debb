"""Publish and take serialized messages through rcl's C interface.

rclpy copies each message once or twice more, and holds the GIL while DDS copies it too.
"""

import ctypes
from typing import Any

import numpy as np
from rclpy.publisher import Publisher
from rclpy.subscription import Subscription

from fmcw_lidar_ros.ros.internals import MISSING, fall_back, implementation

_NOTHING_TO_TAKE = 401  # RCL_RET_SUBSCRIPTION_TAKE_FAILED
_TASK = "to move I/Q"
_ANY = ctypes.c_void_p


class _Allocator(ctypes.Structure):
    """rcutils_allocator_t: four functions and their state."""

    _fields_ = (("pointers", ctypes.c_void_p * 5),)


class _Message(ctypes.Structure):
    """rcl_serialized_message_t."""

    _fields_ = (
        ("buffer", ctypes.c_void_p),
        ("length", ctypes.c_size_t),
        ("capacity", ctypes.c_size_t),
        ("allocator", _Allocator),
    )


class _Info(ctypes.Structure):
    """rmw_message_info_t, with room for what a release may add."""

    _fields_ = (
        ("stamps_and_numbers", ctypes.c_int64 * 4),
        ("middleware", ctypes.c_void_p),
        ("publisher", ctypes.c_ubyte * 16),
        ("rest", ctypes.c_ubyte * 128),
    )


def _bind(library: ctypes.CDLL, name: str, *arguments: Any, returns: Any = ctypes.c_int32) -> Any:
    function = library[name]
    function.argtypes, function.restype = arguments, returns
    return function


class _Rcl:
    def __init__(self, path: str) -> None:
        slow, quick, message = ctypes.CDLL(path), ctypes.PyDLL(path), ctypes.POINTER(_Message)
        self.publish = _bind(slow, "rcl_publish_serialized_message", _ANY, message, _ANY)
        self.take = _bind(slow, "rcl_take_serialized_message", _ANY, message, _ANY, _ANY)
        self.free = _bind(quick, "rcutils_uint8_array_fini", message)
        self.reset_error = _bind(quick, "rcutils_reset_error", returns=None)
        self.allocator = _bind(quick, "rcutils_get_default_allocator", returns=_Allocator)()


def _load() -> Any:
    # A lookup in rclpy's own library finds the very rcl that it is linked to.
    rclpy = implementation(_TASK, "__file__", "Publisher.pointer", "Subscription.pointer")
    try:
        return rclpy and _Rcl(rclpy.__file__)
    except MISSING as error:
        return fall_back(_TASK, str(error))


_rcl = _load()
CAN_TAKE = _rcl is not None


class _Taken:
    """Memory that rcl allocated, which lives as long as any view of it."""

    def __init__(self, message: _Message) -> None:
        self._message, self._free = message, _rcl.free  # At exit, globals may go before this.
        shape, data = (message.length,), (message.buffer, True)
        self.__array_interface__ = {"version": 3, "typestr": "|u1", "shape": shape, "data": data}

    def __del__(self) -> None:
        self._free(self._message)


def publish_serialized(publisher: Publisher, data: bytes | bytearray | memoryview) -> bool:
    """False if the middleware refuses the message. `data` can be reused once this returns."""
    if _rcl is None:
        try:
            publisher.publish(bytes(data))
        except RuntimeError:
            return False
        return True
    address = np.frombuffer(data, np.uint8).__array_interface__["data"][0]
    with publisher.handle:
        failure = _rcl.publish(
            publisher.handle.pointer, _Message(address, len(data), len(data)), None
        )
    if failure:
        _rcl.reset_error()
    return not failure


def take_serialized(subscription: Subscription) -> tuple[memoryview, bytes] | None:
    """The next message and its publisher's id, if there is one. It needs `CAN_TAKE`."""
    message, info = _Message(None, 0, 0, _rcl.allocator), _Info()
    with subscription.handle:
        failure = _rcl.take(subscription.handle.pointer, message, ctypes.byref(info), None)
    taken = _Taken(message)
    if failure not in (0, _NOTHING_TO_TAKE):
        _rcl.reset_error()
        raise OSError(f"cannot take a message from {subscription.topic_name}: rcl error {failure}")
    if failure or not message.length:
        return None
    return np.asarray(taken).data, bytes(info.publisher)
