"""What the launch files ask of `ros2 bag`."""

import json
import posixpath
import re
from collections.abc import Mapping
from pathlib import Path

from fmcw_lidar_ros.config.driver_settings import iq_shards
from fmcw_lidar_ros.inputs.errors import InputError
from fmcw_lidar_ros.ros.launch.wiring import IQ_DEPTH, NAMESPACE

# The estimator publishes these. If they were played too, each would come twice.
_OUTPUTS = (
    *("points", "points_moving", "points_static", "points_autoware"),
    *("scan", "scan_clearing", "twist"),
)
_READ_AHEAD = 200  # Messages. The default would be a gigabyte of I/Q.
_ACK_WAIT_MS = 10_000  # For the estimators to take the last messages.
_CLOCK_HZ = 100
_MAX_SHARDS = 64


def record_command(bag: Path, namespace: str) -> list[str]:
    """The arguments of `ros2 bag` that record one sensor's I/Q to the new folder `bag`."""
    if bag.exists():
        raise InputError(f"{bag} exists; give a new folder as bag")
    topics = f"^{namespace.rstrip('/')}/(iq(_[0-9]+)?|metadata)$|^/tf_static$"
    return ["record", "--output", str(bag), "--regex", topics]


def queue_option(folder: Path, namespace: str) -> list[str]:
    """Gives I/Q its queue in place of the 10 messages of `ros2 bag`, through a file in `folder`."""
    qos = {"history": "keep_last", "depth": IQ_DEPTH, "reliability": "reliable"}
    iq = posixpath.join(namespace, "iq")
    topics = [iq, *(f"{iq}_{shard}" for shard in iq_shards(_MAX_SHARDS))]
    file = folder / f"iq_qos{namespace.replace('/', '_')}.yaml"
    file.write_text(json.dumps(dict.fromkeys(topics, qos)), encoding="utf-8")
    return ["--qos-profile-overrides-path", str(file)]


def player_name(namespace: str) -> str:
    """Two replays in two namespaces must not start each other's player."""
    return posixpath.join("/" if namespace == NAMESPACE else namespace, "rosbag2_player")


def play_command(bag: Path, namespace: str, rate: float, loop: bool, clock: bool) -> list[str]:
    """The arguments of `ros2 bag` for a player that waits, paused, for the estimators.

    It plays at `rate` times the recorded speed, and with `clock` publishes /clock.
    """
    outputs = [posixpath.join(namespace, topic) for topic in _OUTPUTS]
    command = ["play", str(bag), "--start-paused", "--rate", str(rate)]
    command += ["--exclude-topics", *outputs, "/diagnostics"]
    command += ["--read-ahead-queue-size", str(_READ_AHEAD)]
    command += ["--wait-for-all-acked", str(_ACK_WAIT_MS)]
    command += ["--remap", f"__ns:={posixpath.dirname(player_name(namespace))}"]
    if loop:  # The delay lets a scan that the bag's end cuts short go out before time turns back.
        command += ["--loop", "--delay", "1"]
    return [*command, "--clock", str(_CLOCK_HZ)] if clock else command


def recorded_shards(bag: Path, namespace: str, counts: Mapping[str, int]) -> list[int]:
    """The shards that hold I/Q, given the messages of each topic. `iq` itself is shard 0."""
    shards: dict[str, list[int]] = {}  # By namespace.
    for topic, count in counts.items():
        if count and (match := re.fullmatch(r"(.*)/iq(?:_(\d+))?", topic)):
            shards.setdefault(match[1] or "/", []).append(int(match[2] or 0))
    if not shards:
        raise InputError(f"the bag {bag} has no I/Q: it holds {', '.join(counts) or 'no topics'}")
    if namespace not in shards:
        choices = " or ".join(f"namespace:={other}" for other in sorted(shards))
        raise InputError(f"the bag {bag} has no I/Q in {namespace}; give {choices}")
    if not counts.get(metadata := posixpath.join(namespace, "metadata")):
        raise InputError(f"the bag {bag} has no {metadata}, which explains its I/Q")
    return sorted(shards[namespace])
