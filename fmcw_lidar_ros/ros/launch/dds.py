"""The environment variables that set up Fast DDS."""

import os
import shutil
import sys
import warnings
from collections.abc import Mapping, MutableMapping
from pathlib import Path

_LOOPBACK = Path(__file__).with_name("fastdds_loopback.xml")
_RMW, _FAST_DDS = "RMW_IMPLEMENTATION", "rmw_fastrtps_cpp"
# The variables that can give Fast DDS an address to call.
_OTHER_HOSTS = (
    "ROS_STATIC_PEERS",
    "ROS_DISCOVERY_SERVER",
    "ROS2_EASY_MODE",
    "FASTDDS_ENVIRONMENT_FILE",
)
_PROFILE, _OLD_PROFILE = "FASTDDS_DEFAULT_PROFILES_FILE", "FASTRTPS_DEFAULT_PROFILES_FILE"
# Fast DDS reads these from the working folder.
_LOCAL_PROFILES = ("DEFAULT_FASTDDS_PROFILES.xml", "DEFAULT_FASTRTPS_PROFILES.xml")
_SHARED_MEMORY = Path("/dev/shm")
_BYTES_A_PROCESS = 36 << 20  # The profile's segment, and the ports beside it.


def confine(environment: MutableMapping[str, str]) -> None:
    """Keep the ROS traffic of processes with this environment on this host.

    They use Fast DDS, whatever the user chose, since no setting of ROS confines every middleware:
    Zenoh ignores the discovery range, and its router passes traffic on to other hosts.
    Call this before rclpy is imported.
    """
    if not _is_fast_dds(environment):
        warnings.warn(
            f"to stay on this host, this command uses Fast DDS in place of {environment[_RMW]}; "
            f"to see its topics, run your own nodes with {_RMW}={_FAST_DDS}",
            stacklevel=2,
        )
    for name in (*_OTHER_HOSTS, "RCL_ASSERT_RMW_ID_MATCHES", "ROS_LOCALHOST_ONLY", _OLD_PROFILE):
        environment.pop(name, None)
    environment[_RMW] = _FAST_DDS
    environment["ROS_AUTOMATIC_DISCOVERY_RANGE"] = "SYSTEM_DEFAULT"  # As the profile says.
    environment["SKIP_DEFAULT_XML_FILE"] = "1"  # A profile in the working folder would beat ours.
    environment.update(_variables(_LOOPBACK, environment))


def large_messages(environment: Mapping[str, str], profile: Path, processes: int) -> dict[str, str]:
    """The variables that give these many `processes` room for I/Q, by Fast DDS's `profile`.

    There are none if the user's `environment` sets DDS up already.
    """
    names = _PROFILE, _OLD_PROFILE, "FASTDDS_BUILTIN_TRANSPORTS"
    is_set_up = any(name in environment for name in names)
    if is_set_up or any(map(os.path.exists, _LOCAL_PROFILES)) or not _is_fast_dds(environment):
        return {}
    needed = processes * _BYTES_A_PROCESS
    if _SHARED_MEMORY.is_dir() and shutil.disk_usage(_SHARED_MEMORY).free < needed:
        warnings.warn(
            f"{_SHARED_MEMORY} has under {needed >> 20} MiB free, so DDS keeps its small buffers "
            "and may lose I/Q and clouds; give a container --shm-size=512m",
            stacklevel=2,
        )
        return {}
    return {k: environment.get(k, v) for k, v in _variables(profile, environment).items()}


def _is_fast_dds(environment: Mapping[str, str]) -> bool:
    return "fastrtps" in (environment.get(_RMW) or _FAST_DDS)


def _variables(profile: Path, environment: Mapping[str, str]) -> dict[str, str]:
    variables = {_PROFILE: str(profile), "RMW_FASTRTPS_USE_QOS_FROM_XML": "1"}
    # Fast DDS 2, in Jazzy, reads only its old name. Version 3 warns about that name.
    prefixes = [sys.prefix, *environment.get("AMENT_PREFIX_PATH", "").split(os.pathsep)]
    found = {path.name for prefix in prefixes for path in Path(prefix, "share").glob("fast*")}
    if "fastrtps" in found or "fastdds" not in found:
        variables[_OLD_PROFILE] = str(profile)
    return variables
