"""The estimator of `replay.launch.py`. It starts the paused player, and ends with the last scan.

Its arguments are the bag, the player's name, and the shard of each estimator of the replay.
"""

import math
import sys
import time
from collections.abc import Sequence
from typing import Any

from rclpy.qos import QoSProfile
from rclpy.utilities import remove_ros_args
from rosbag2_interfaces.srv import IsPaused, Resume
from std_msgs.msg import UInt8

from fmcw_lidar_ros.config.config import load_config
from fmcw_lidar_ros.formats.captures.capture import open_capture
from fmcw_lidar_ros.ros.nodes.estimator import EstimatorNode
from fmcw_lidar_ros.ros.runner import every, finish, run
from fmcw_lidar_ros.ros.transport.topics import LATCHED
from fmcw_lidar_ros.sensor.frame import Description

_POLL_TIME = 0.1
_CONNECTED = "_replay_connected"  # Each estimator sends its shard here once the player knows it.


class ReplayNode(EstimatorNode):
    """An estimator for `bag`. `player` names the node that plays it, to all of `shards`."""

    def __init__(self, bag: str, player: str, shards: Sequence[int]) -> None:
        self._bag, self._player, self._shards = bag, player, shards
        super().__init__()

    def _open(self) -> None:
        super()._open()
        player, shards = self._player, self._shards
        # DDS tells the player of readers in the order that they were made. So once it can answer
        # these clients, it also knows the subscriptions, and its first message reaches them.
        self._is_paused: Any = self.create_client(IsPaused, f"{player}/is_paused")
        self._resume: Any = self.create_client(Resume, f"{player}/resume")
        self._announcer = self.create_publisher(UInt8, _CONNECTED, LATCHED)
        self._shard, self._awaited = self._config.intake.shard, set(shards)
        self._must_resume, self._connected = self._shard == shards[0], False
        self._player_left = math.inf
        qos = QoSProfile(depth=len(shards), durability=LATCHED.durability)
        self.create_subscription(UInt8, _CONNECTED, lambda m: self._awaited.discard(m.data), qos)
        every(self, _POLL_TIME, self._poll)

    def _expected(self) -> Description:
        return open_capture(self._bag, load_config(), self.get_namespace()).description

    def _poll(self) -> None:
        """A request is sent until it is answered, since DDS may drop one during discovery."""
        if not self._is_paused.service_is_ready():
            if self._connected:
                self._player_left = min(self._player_left, time.monotonic())
        elif not self._connected:
            self._is_paused.call_async(IsPaused.Request()).add_done_callback(self._on_answer)
        elif self._must_resume and not self._awaited:
            self._resume.call_async(Resume.Request()).add_done_callback(self._on_resumed)
        if self.idle_since > self._player_left:
            finish()

    def _on_answer(self, _: Any) -> None:
        self._connected = True
        self._announcer.publish(UInt8(data=self._shard))

    def _on_resumed(self, _: Any) -> None:
        self._must_resume = False


def main() -> None:
    def make() -> ReplayNode:
        bag, player, *shards = remove_ros_args(sys.argv)[1:]
        return ReplayNode(bag, player, [*map(int, shards)])

    run(make)


if __name__ == "__main__":
    main()
