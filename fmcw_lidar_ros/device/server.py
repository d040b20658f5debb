"""The device's end of the TCP link."""

import contextlib
import socket
from collections.abc import Iterable

from fmcw_lidar_ros.device.packets import Packet, description_packet, packet_parts, sample_packets
from fmcw_lidar_ros.formats.iq.metadata import encode_metadata
from fmcw_lidar_ros.inputs.errors import InputError
from fmcw_lidar_ros.sensor.frame import Description, Frame

# A client that takes nothing for this many seconds is cut off, so that it cannot stall the rest.
_SEND_TIMEOUT = 1.0
_MORE = getattr(socket, "MSG_MORE", 0)  # The rest of the packet follows.


class DeviceServer:
    """Serves frames to every driver that connects. Port 0 takes a free one. Use from one thread."""

    def __init__(self, description: Description, port: int, host: str = "127.0.0.1") -> None:
        self._description = description_packet(encode_metadata(description))
        self._clients: list[socket.socket] = []
        self._newcomers: list[socket.socket] = []
        self._scan = -1
        try:
            self._listener = socket.create_server((host, port))
        except OSError as error:
            raise listen_error(host, port, error) from None
        self._listener.setblocking(False)
        self.port: int = self._listener.getsockname()[1]

    def connected(self) -> bool:
        """Let waiting drivers in, and tell whether any is there."""
        with contextlib.suppress(BlockingIOError, ConnectionError):
            while True:
                client, _ = self._listener.accept()
                client.settimeout(_SEND_TIMEOUT)
                client.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                self._newcomers.append(client)
        return bool(self._clients or self._newcomers)

    def send(self, frame: Frame) -> None:
        """Send int16 or float32 beams. With no driver there they are lost, as a device's are."""
        if frame.scan != self._scan and self.connected():  # A driver starts with a whole scan.
            self._send([self._description], self._newcomers)
            self._clients += self._newcomers
            self._newcomers.clear()
        self._scan = frame.scan
        if self._clients:
            self._send(sample_packets(frame, self._description.description_id), self._clients)

    def close(self) -> None:
        """Hang up on all drivers, and stop listening."""
        for connection in (*self._clients, *self._newcomers, self._listener):
            connection.close()

    def _send(self, packets: Iterable[Packet], clients: list[socket.socket]) -> None:
        for header, payload, end in map(packet_parts, packets):
            for client in list(clients):
                try:
                    client.sendall(header, _MORE)
                    client.sendall(payload, _MORE)
                    client.sendall(end)
                except OSError:
                    client.close()
                    clients.remove(client)


def listen_error(host: str, port: int, error: OSError) -> InputError:
    """The user's message for a socket that cannot be bound."""
    reason = (error.strerror or str(error)).partition(" (while")[0]
    return InputError(f"cannot listen on {host}, port {port}: {reason}")
