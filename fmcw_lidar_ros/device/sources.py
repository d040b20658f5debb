"""Where the driver's frames come from: a TCP device, UDP datagrams or a capture."""

import contextlib
import select
import socket
import time
from typing import Protocol

from fmcw_lidar_ros.config.config import Config
from fmcw_lidar_ros.config.driver_settings import Address, parse_address
from fmcw_lidar_ros.device.capture_source import CaptureSource
from fmcw_lidar_ros.device.counters import LinkCounters
from fmcw_lidar_ros.device.decoders import Decoder, GnuRadioDecoder, PacketDecoder
from fmcw_lidar_ros.device.packets import PacketStream
from fmcw_lidar_ros.device.udp_port import UdpPort
from fmcw_lidar_ros.inputs.errors import InputError
from fmcw_lidar_ros.perception.scan_rules import REORDER_TIME
from fmcw_lidar_ros.sensor.frame import Description, Frame

_POLL_TIME = REORDER_TIME / 2  # So that a scan with a hole is given on time.
_CONNECT_TIME, _RETRY_TIME = 0.5, 0.1  # Seconds; short, as the driver cannot stop meanwhile.
_MAX_DATAGRAM = 1 << 16
_BATCH = 256  # Datagrams read at once. Then the frames that are ready go out.


class Source(Protocol):
    """Where a driver reads its frames."""

    trouble: str
    """Why no frames come, if the source knows."""
    live: bool
    """False if it can wait for a subscriber."""
    description: Description
    """What its frames are expected to have. A device may send another."""

    def read(self) -> list[Frame]:
        """The frames that are ready, after a short wait if there are none."""

    def close(self) -> None:
        """Release its socket or files."""


def open_source(config: Config, counters: LinkCounters, frame_bytes: int) -> Source:
    """The source that `config` names, for frames of about `frame_bytes`."""
    address = parse_address(config.driver.source)
    if address is None:
        return CaptureSource(config, frame_bytes)
    description = Description(config.sensor, config.scan)
    if address.scheme == "gnuradio":
        decoder = GnuRadioDecoder(description, config.driver.sample_format, counters, frame_bytes)
        return UdpSource(address, decoder)
    kind = TcpSource if address.scheme == "tcp" else UdpSource
    return kind(address, PacketDecoder(description, counters, frame_bytes))


class TcpSource:
    """A `Source` that connects to a device, and again whenever it hangs up or falls silent."""

    live = True
    _SILENCE = 2.5  # A device that loses power sends no word of it.

    def __init__(self, address: Address, decoder: PacketDecoder) -> None:
        self.trouble = ""
        self._address, self._decoder, self.description = address, decoder, decoder.configured
        self._socket: socket.socket | None = None
        self._stream, self._low_water = PacketStream(), 1
        self._heard, self._silence = 0.0, self._SILENCE

    def read(self) -> list[Frame]:
        try:
            now = self._receive(self._socket or self._connect())
        except OSError as error:
            host, port = self._address[1:]
            self.trouble = f"waiting for the device at {host}:{port}: {error.strerror or error}"
            if self._socket is None:
                time.sleep(_RETRY_TIME)
            self.close()
            self._decoder.end_stream()
            now = time.monotonic()
        if frames := self._decoder.take(now):
            self._silence = self._SILENCE + 1 / frames[-1].description.scan.rate
        return frames

    def close(self) -> None:
        if self._socket:
            self._socket.close()
            self._socket = None

    def _connect(self) -> socket.socket:
        self._socket = socket.create_connection(self._address[1:], timeout=_CONNECT_TIME)
        self._socket.settimeout(_POLL_TIME)
        self._stream, self._low_water, self._heard = PacketStream(), 1, time.monotonic()
        return self._socket

    def _receive(self, link: socket.socket) -> float:
        before = time.monotonic()
        if self._low_water != self._stream.needed:  # To wake once a packet, not once a segment.
            self._low_water = self._stream.needed
            link.setsockopt(socket.SOL_SOCKET, socket.SO_RCVLOWAT, self._low_water)
        try:
            count = link.recv_into(self._stream.space())
        except TimeoutError:
            if before - self._heard > self._silence:
                raise TimeoutError("it sends nothing") from None
            return before
        if not count:
            time.sleep(_POLL_TIME)  # It may hang up on every call.
            raise ConnectionError("it closed the connection")
        self.trouble, self._heard = "", time.monotonic()
        for packet in self._stream.take(count):
            if isinstance(packet, InputError):
                self._decoder.add_unreadable(packet)
            else:
                self._decoder.add_packet(packet, self._heard)
        return self._heard


class UdpSource:
    """A `Source` that listens at `address`, and gives each datagram to `decoder`."""

    live = True

    def __init__(self, address: Address, decoder: Decoder) -> None:
        self._port = UdpPort(address.host, address.port)
        self.trouble, self.description = self._port.trouble, decoder.configured
        self._decoder, self._buffer = decoder, memoryview(bytearray(_MAX_DATAGRAM))

    def read(self) -> list[Frame]:
        link, self.trouble = self._port.open(), self._port.trouble
        if link is None:
            time.sleep(_POLL_TIME)
            return []
        select.select([link], [], [], _POLL_TIME)
        now = time.monotonic()
        with contextlib.suppress(BlockingIOError):
            for _ in range(_BATCH):
                count, sender = link.recvfrom_into(self._buffer)
                self._decoder.add_datagram(self._buffer[:count], now, sender)
        return self._decoder.take(now)

    def close(self) -> None:
        self._port.close()
