"""The settings of the driver node, and of the estimator node's intake."""

import dataclasses
from typing import NamedTuple
from urllib.parse import urlsplit

from fmcw_lidar_ros.inputs.errors import InputError, suggest
from fmcw_lidar_ros.inputs.settings import check_settings, setting
from fmcw_lidar_ros.sensor.mount import Mount

DEFAULT_PORT = 7360  # Below the ports that DDS takes, which start at 7400.
MAX_SHARDS = 64
PLAYBACK_RATES = 1e-3, 1e4  # The least and the greatest, for a capture or a bag.
MAX_INTERLEAVED = 64  # Channels in one stream of samples. All are read to take one.
_STREAMED = ("float32", "int16")
_SCHEMES = ("tcp", "udp", "gnuradio")


class Address(NamedTuple):
    """A network source, as in tcp://192.168.1.10:7360."""

    scheme: str
    host: str
    port: int


@dataclasses.dataclass(frozen=True)
class DriverSettings:
    """Where the driver gets its frames, and how it publishes them."""

    source: str = setting(
        f"tcp://127.0.0.1:{DEFAULT_PORT}",
        "tcp://HOST:PORT, udp://HOST:PORT, gnuradio://HOST:PORT, or the path of a capture",
        also=list,
    )
    sample_format: str = setting(
        "float32",
        "Type of a number in a gnuradio:// stream or raw file",
        choices=(*_STREAMED, "float64", "int8", "int32", "uint8", "uint16", "uint32"),
    )
    byte_order: str = setting("little", "Of the numbers in a raw file", choices=("little", "big"))
    raw_channels: int = setting(1, "Channels that take turns in a raw file", 1, MAX_INTERLEAVED)
    playback_rate: float = setting(
        1.0, "Speed of a capture, over its recorded one", *PLAYBACK_RATES
    )
    loop: bool = setting(False, "Start a capture again at its end")
    wait_for_subscribers: int = setting(
        1, "Subscriptions to I/Q that a capture waits for, if a launch starts fewer", 0, 1024
    )
    stamp: str = setting("ros", "Clock that stamps the scans", choices=("ros", "device"))
    frame_id: str = setting("fmcw_lidar", "Name of the sensor's frame")
    autostart: bool = setting(True, "Configure and activate without a lifecycle manager")
    shards: int = setting(1, "Above 1, deal whole scans across iq_1, iq_2 and so on", 1, MAX_SHARDS)
    mount: Mount = dataclasses.field(default_factory=Mount)
    stamp_offset: float = setting(
        0.0, "Added to the stamps if stamp is device, s; -37 for TAI", -2e9, 2e9
    )

    def __post_init__(self) -> None:
        check_settings(self)
        if not self.source:
            raise InputError("source is empty; give an address or the path of a capture")
        address = parse_address(self.source)
        if address and address.scheme == "gnuradio" and self.sample_format not in _STREAMED:
            raise InputError(f"sample_format must be {' or '.join(_STREAMED)} for gnuradio://")
        if not self.frame_id or self.frame_id.startswith("/"):
            raise InputError(f"frame_id is '{self.frame_id}'; tf needs a name with no leading /")
        if self.mount.parent_frame == self.frame_id:
            raise InputError(f"mount.parent_frame and frame_id are both '{self.frame_id}'")


@dataclasses.dataclass(frozen=True)
class IntakeSettings:
    """How the estimator node takes frames, and what it gives up when it falls behind."""

    shard: int = setting(0, "Take the topic iq_<shard>; 0 takes iq", 0, MAX_SHARDS)
    max_delay: float = setting(0.5, "A scan that has waited this long is dropped, s", 0.01, 600.0)
    weak_search: str = setting(
        "spare_time", "When to search for weak echoes", choices=("spare_time", "always")
    )

    def __post_init__(self) -> None:
        check_settings(self)


def iq_shards(shards: int) -> range:
    """The numbers of so many `shards`, from 1. An undivided stream is shard 0."""
    return range(1, shards + 1) if shards > 1 else range(1)


def parse_address(source: str) -> Address | None:
    """The network address that `source` names, or None if it is a path."""
    if "://" not in source:
        return None
    scheme = source.partition("://")[0].lower()
    if scheme not in _SCHEMES:
        raise InputError(f"source '{source}' has an unknown scheme; {suggest(scheme, _SCHEMES)}")
    try:
        parts = urlsplit(source)
        if parts.hostname and parts.port and parts.hostname.encode("idna"):
            return Address(scheme, parts.hostname, parts.port)
    except ValueError:
        pass
    raise InputError(f"source '{source}' must be {scheme}://HOST:PORT, with a port of 1 to 65535")
