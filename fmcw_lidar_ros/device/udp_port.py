"""A UDP port to listen on, whose address or network may come up later than the driver."""

import contextlib
import errno
import ipaddress
import socket
import struct
import time

from fmcw_lidar_ros.device.server import listen_error

_RETRY_TIME = 0.25
_NOT_THERE_YET = (errno.EADDRNOTAVAIL, errno.ENODEV)
_BUFFER_BYTES = 64 << 20  # Linux grants up to net.core.rmem_max.


class UdpPort:
    """Listens at `host` and `port`. `trouble` says why it cannot yet.

    A multicast group is joined on every interface, since the device's is seldom the default one.
    """

    def __init__(self, host: str, port: int) -> None:
        self.trouble = ""
        self._host, self._port = host, port
        self._family = socket.AF_INET6 if ":" in host else socket.AF_INET
        self._group = _multicast_group(host)
        self._joined: set[int] = set()
        self._socket: socket.socket | None = None
        self._next_try = 0.0
        self.open()

    def open(self) -> socket.socket | None:
        """The socket, if it can be had yet. Call this often: it also joins new interfaces."""
        if (self._group or not self._socket) and time.monotonic() >= self._next_try:
            self._socket = self._socket or self._bind()
            if self._socket and self._group:
                self._join(self._socket)
            self._next_try = time.monotonic() + _RETRY_TIME
        return self._socket

    def close(self) -> None:
        """Stop listening."""
        if self._socket:
            self._socket.close()

    def _bind(self) -> socket.socket | None:
        link, host = socket.socket(self._family, socket.SOCK_DGRAM), self._host
        if self._group:  # Several listeners are what a group is for.
            link.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        try:
            address = socket.getaddrinfo(host, self._port, self._family, socket.SOCK_DGRAM)[0][4]
            link.bind(address)
        except OSError as error:
            link.close()
            if not isinstance(error, socket.gaierror) and error.errno not in _NOT_THERE_YET:
                raise listen_error(host, self._port, error) from None
            self.trouble = (
                f"waiting for this host to have the address {host}; "
                "source must name the driver's own address, not the device's"
            )
            return None
        with contextlib.suppress(OSError):
            link.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, _BUFFER_BYTES)
        link.setblocking(False)
        self.trouble = ""
        return link

    def _join(self, link: socket.socket) -> None:
        names, self.trouble = dict(socket.if_nameindex()), ""
        for gone in self._joined - names.keys():  # Its place counts against the system's limit.
            self._joined.remove(gone)
            with contextlib.suppress(OSError):
                self._set_membership(link, gone, False)
        for index in sorted(names.keys() - self._joined):
            try:
                self._set_membership(link, index, True)
                self._joined.add(index)
            except OSError as error:
                self.trouble = (
                    f"waiting for data; cannot join {self._host} on {names[index]}: "
                    f"{error.strerror}"
                )

    def _set_membership(self, link: socket.socket, interface: int, is_member: bool) -> None:
        if self._family == socket.AF_INET:
            option = socket.IP_ADD_MEMBERSHIP if is_member else socket.IP_DROP_MEMBERSHIP
            link.setsockopt(socket.IPPROTO_IP, option, struct.pack("4s4xi", self._group, interface))
        else:
            option = socket.IPV6_JOIN_GROUP if is_member else socket.IPV6_LEAVE_GROUP
            link.setsockopt(
                socket.IPPROTO_IPV6, option, struct.pack("16si", self._group, interface)
            )


def _multicast_group(host: str) -> bytes:
    """The group's address in bytes; empty for any other host."""
    try:
        address = ipaddress.ip_address(host)
    except ValueError:
        return b""
    return address.packed if address.is_multicast else b""
