"""Where a frame sits on the robot, by the transforms on /tf_static."""

import contextlib
import warnings
from typing import Any

import numpy as np
from rclpy.node import Node
from rclpy.qos import DurabilityPolicy, QoSProfile
from scipy.spatial.transform import Rotation

from fmcw_lidar_ros.ros.transport.tf import TF_DEPTH, TFMessage
from fmcw_lidar_ros.sensor.mount import Mount

_MAX_FRAMES = 1000  # More than any robot has; it bounds the memory.
_QOS = QoSProfile(depth=TF_DEPTH, durability=DurabilityPolicy.TRANSIENT_LOCAL)


class StaticFrames:
    """Listens to /tf_static while the node spins."""

    def __init__(self, node: Node) -> None:
        self._links: dict[str, Any] = {}
        if TFMessage:
            node.create_subscription(TFMessage, "/tf_static", self._on_transforms, _QOS)

    def mount(self, frame: str, parent: str = "") -> Mount:
        """The pose of `frame` in `parent`, or else in its topmost ancestor; empty without one."""
        top, turn, position = frame, Rotation.identity(), np.zeros(3)
        for _ in range(len(self._links)):  # The links may form a ring.
            if top == parent or top not in self._links:
                break
            top, rotation, shift = self._links[top]
            turn, position = rotation * turn, rotation.apply(position) + shift
        with warnings.catch_warnings(), contextlib.suppress(ValueError):
            warnings.simplefilter("ignore")  # Of gimbal lock, in which the angles still hold.
            if top != frame:
                (x, y, z), (roll, pitch, yaw) = position, turn.as_euler("xyz", degrees=True)
                return Mount(top, (x, y, z), (roll, pitch, yaw))
        return Mount()

    def _on_transforms(self, message: Any) -> None:
        for each in message.transforms[: _MAX_FRAMES - len(self._links)]:
            q, t = each.transform.rotation, each.transform.translation
            with contextlib.suppress(ValueError):  # A quaternion of zeros.
                turn = Rotation.from_quat([q.x, q.y, q.z, q.w])
                self._links[each.child_frame_id] = each.header.frame_id, turn, [t.x, t.y, t.z]
