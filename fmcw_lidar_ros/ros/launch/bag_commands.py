"""What the launch files ask of `ros2 bag`."""

import re
from collections.abc import Mapping
from pathlib import Path

from fmcw_lidar_ros.inputs.errors import InputError
from fmcw_lidar_ros.ros.launch.wiring import NAMESPACE

PLAYER = "rosbag2_player"
# What the estimator makes anew. Played too, each would come twice.
OUTPUTS = (
    *("points", "points_moving", "points_static", "points_autoware"),
    *("scan", "scan_clearing", "twist"),
)
_READ_AHEAD = 200  # Messages. The default would be a gigabyte of I/Q.
_ACK_WAIT_MS = 10_000


def record_words(bag: Path, namespace: str) -> list[str]:
    if bag.exists():
        raise InputError(f"{bag} exists; give a new folder as bag")
    topics = f"^{namespace.rstrip('/')}/(iq(_[0-9]+)?|metadata)$|^/tf_static$"
    return ["record", "--output", str(bag), "--regex", topics]


def player_name(namespace: str) -> str:
    """Two replays in two namespaces must not start each other's player."""
    return f"{'' if namespace == NAMESPACE else namespace.rstrip('/')}/{PLAYER}"


def play_words(bag: Path, namespace: str, rate: float, loop: bool, clock: bool) -> list[str]:
    """The player waits, paused, for the estimators to start it."""
    outputs = [f"{namespace.rstrip('/')}/{topic}" for topic in OUTPUTS]
    words = ["play", str(bag), "--start-paused", "--rate", str(rate)]
    words += ["--exclude-topics", *outputs, "/diagnostics"]
    words += ["--read-ahead-queue-size", str(_READ_AHEAD)]
    words += ["--wait-for-all-acked", str(_ACK_WAIT_MS)]
    words += ["--remap", f"__ns:={player_name(namespace).removesuffix(f'/{PLAYER}') or '/'}"]
    # The delay lets a scan that the bag's end cuts short go out before time turns back.
    return words + ["--loop", "--delay", "1"] * loop + ["--clock", "100"] * clock


def recorded_shards(bag: Path, namespace: str, counts: Mapping[str, int]) -> list[int]:
    """The shards that hold I/Q, given the messages of each topic. `iq` itself is shard 0."""
    found = [re.fullmatch(r"(.*)/iq(?:_(\d+))?", topic) for topic in counts if counts[topic]]
    spaces = {name[1] or "/" for name in found if name}
    if not spaces:
        raise InputError(f"the bag {bag} has no I/Q: it holds {', '.join(counts) or 'no topics'}")
    if namespace not in spaces:
        choices = " or ".join(f"namespace:={space}" for space in sorted(spaces))
        raise InputError(f"the bag {bag} has no I/Q in {namespace}; give {choices}")
    if not counts.get(metadata := f"{namespace.rstrip('/')}/metadata"):
        raise InputError(f"the bag {bag} has no {metadata}, which explains its I/Q")
    return sorted(int(name[2] or 0) for name in found if name and (name[1] or "/") == namespace)
