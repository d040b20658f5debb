"""Which nodes run, and with what parameters. The demo and the launch files share this."""

import json
import re
import socket
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

from fmcw_lidar_ros.config.config import load_config, parameters, read_parameters
from fmcw_lidar_ros.config.driver_settings import iq_shards
from fmcw_lidar_ros.inputs.errors import InputError
from fmcw_lidar_ros.inputs.settings import convert
from fmcw_lidar_ros.ros.launch.processes import node_command

NAMESPACE = "/fmcw_lidar"
# A full queue drops the oldest message without a word, so that of I/Q is deep enough for a 0.2 s
# stall at 100,000 beams a second.
IQ_DEPTH = 64
ENVIRONMENT = {
    "OPENBLAS_NUM_THREADS": "1",  # Matrices are tiny, and idle BLAS threads spin on needed cores.
    "MALLOC_ARENA_MAX": "1",  # Only malloc's first arena gives all its memory back.
}

# Launch argument: its default and meaning. A default of None makes it required.
ARGUMENTS: dict[str, tuple[str | None, str]] = {
    "config": ("", "Parameter file: a path, or the name of one in the package's config"),
    "namespace": (NAMESPACE, "Namespace of the nodes and topics"),
    "rviz": ("false", "Show the cloud in RViz"),
    "view": ("false", "Show the cloud and a beam's scope in a browser"),
    "view_address": ("", "HOST:PORT of that page, in place of 127.0.0.1:8080; implies view"),
    "track": ("false", "Start the tracker, for odometry and moving objects"),
    "scene": ("", "street, highway, warehouse, tunnel, or a scene file; overrides the config"),
    "source": ("", "Address of the device, or path of a capture; overrides the config"),
    "shards": ("", "Number of I/Q topics to deal scans across; overrides the config"),
    "estimators": ("true", "Start the estimators here; false if other hosts run them"),
    "one_process": ("false", "Hold driver and estimator in one process"),
    "bag": (None, "Folder of the bag"),
    "loop": ("false", "Play the bag again and again"),
    "rate": ("1.0", "Speed of the replay, over the recorded one"),
    "use_sim_time": ("true", "Publish the bag's time on /clock, and run the nodes on it"),
}
# The demo prints this, and the benchmark waits for it.
FIRST_CLOUD = "clouds are coming"
# How many subscribers to I/Q are launched with a driver, for a capture to wait for. It is passed
# like a parameter, but never declared: from `ros2 param dump`, it would stall a run with fewer.
LAUNCHED = "launched_subscribers"


class NodeProcess(NamedTuple):
    """How to start one of our executables."""

    executable: str
    parameters: Mapping[str, Any]
    namespace: str = NAMESPACE
    remappings: tuple[tuple[str, str], ...] = ()

    def command(self) -> list[str]:
        words = [*node_command(self.executable), "--ros-args", "-r", f"__ns:={self.namespace}"]
        for old, new in self.remappings:
            words += ["-r", f"{old}:={new}"]
        for key, value in self.parameters.items():
            # rcl takes 5e-08 for a number, and JSON's lists and quoting are YAML's too.
            words += ["-p", f"{key}:={json.dumps(value, ensure_ascii=False)}"]
        return words


def find_config(name: str, share: Path) -> str:
    """The user's own file, or else the shipped one that `name` or `config/name` means."""
    path = Path(name).expanduser()
    shipped = share / "config" / path.name
    is_shipped = str(path.parent) in (".", "config") and shipped.is_file() and not path.exists()
    return str(shipped if is_shipped else path)


def gather(config: str | None, overrides: Mapping[str, Any], namespace: str) -> dict[str, Any]:
    """A config file and overrides as checked ROS parameters.

    The nodes get these and not the file, since rcl refuses much that the CLI reads.
    """
    if not re.fullmatch(r"/|(/[A-Za-z_]\w*)+", namespace, re.ASCII):
        raise InputError(f"namespace '{namespace}' must be names of letters, digits and _")
    load_config(config, overrides)
    given = {**(read_parameters(config) if config else {}), **overrides}
    # Two sensors in two namespaces need two frames.
    given.setdefault("frame_id", (namespace.strip("/") or NAMESPACE[1:]).replace("/", "_"))
    for key, default, spec in parameters():
        if key in given:
            value = convert(key, given[key], default, spec)
            given[key] = list(value) if isinstance(value, tuple) else value
    return given


def plan_estimator(given: Mapping[str, Any], namespace: str, shard: int) -> NodeProcess:
    """The estimator of one shard. `given` is what `gather` returns, here and below."""
    name = (("__node", f"estimator_{shard}"),) if shard else ()
    return NodeProcess("estimator_node", {**given, "shard": shard}, namespace, name)


def plan_sensor(
    given: Mapping[str, Any],
    namespace: str = NAMESPACE,
    one_process: bool = False,
    estimators: bool = True,
    recorders: int = 0,
) -> list[NodeProcess]:
    """The estimators, and last the driver. A capture waits for all that is started beside it.

    Args:
        given: The ROS parameters.
        namespace: Of the nodes and their topics.
        one_process: Hold the driver and the estimator in one process.
        estimators: False if other hosts run them.
        recorders: How many recorders of I/Q are started too.
    """
    topics = given.get("shards", 1)
    if one_process and topics > 1:
        raise InputError("one process holds one estimator, so shards must be 1")
    shards = [given["shard"]] if given.get("shard") else iq_shards(topics)
    # The driver sends what it learns from the background, also once that is set anew.
    no_background = {key: value for key, value in given.items() if key != "background"}
    nodes = [plan_estimator(no_background, namespace, shard) for shard in shards if estimators]
    given = {**given, LAUNCHED: len(nodes) + recorders * topics}
    if one_process:
        return [NodeProcess("combined_node", given, namespace)]
    return [*nodes, NodeProcess("driver_node", given, namespace)]


def plan_simulation(given: Mapping[str, Any], namespace: str = NAMESPACE) -> list[NodeProcess]:
    """The simulator comes first, and stands in for whatever source the config names."""
    # Its clock is the ground truth's, so the device's stamps match clouds to their truth.
    given = {**given, "source": f"tcp://127.0.0.1:{_free_port()}", "stamp": "device"}
    given.pop("stamp_offset", None)
    if given.get("tracking.publish_tf"):  # A frame can have only one source.
        given["publish_tf"] = False
    remappings = (("cmd_vel", "/cmd_vel"), ("cmd_vel_stamped", "/cmd_vel_stamped"))
    simulator = NodeProcess("simulator_node", given, namespace, remappings)
    if given.get("publish_clock"):
        given = {**given, "use_sim_time": True}
    return [simulator, *plan_sensor(given, namespace)]


def plan_tracker(given: Mapping[str, Any], namespace: str = NAMESPACE) -> NodeProcess:
    """The tracker, on simulated time if the simulator publishes that."""
    clock = {"use_sim_time": True} if given.get("publish_clock") else {}
    return NodeProcess("tracker_node", {**given, **clock}, namespace)


def plan_viewer(address: str, namespace: str = NAMESPACE) -> NodeProcess:
    """The view, served at HOST:PORT, or at its default for an empty `address`."""
    return NodeProcess("viewer_node", {"view_address": address}, namespace)


def _free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port: int = probe.getsockname()[1]
    return port
