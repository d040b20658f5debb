"""Follow one of the devices that send to a UDP port, so that their samples never mix."""

from typing import Any

from fmcw_lidar_ros.device.counters import LinkCounters

Sender = tuple[Any, ...]
"""A host and a port, as a socket gives them."""

_REMEMBERED = 8  # Senders that gave way; one that comes back was never gone.


class Senders:
    """Another sender takes over once the one in use has fallen silent.

    A device may also open a new socket. That takes over at once, if its count goes on.
    """

    def __init__(self, counters: LinkCounters) -> None:
        self._counters = counters
        self._sender: Sender | None = None
        self._count, self._heard, self._silence = 0, 0.0, 0.0
        self._former: list[Sender] = []
        self._contested = self._is_new = False

    def admit(self, sender: Sender, count: int, now: float, timeout: float) -> bool:
        """`count` numbers the sender's scans or datagrams. It may pause for `timeout` seconds."""
        gap, self._heard = now - self._heard, now
        if sender != self._sender:
            # A gap in both streams may be a stall of the driver, which must not swap them.
            self._silence += min(gap, timeout / 2) if self._contested else gap
            if self._sender is None or self._silence > timeout:
                self._former, self._contested = [], False
            elif sender in self._former:
                self._former, self._contested = [], True
            elif self._contested or sender[0] != self._sender[0] or not self._goes_on(count):
                self._refuse(sender, self._sender)
                return False
            else:
                self._former = [*self._former[-_REMEMBERED:], self._sender]
        self._sender, self._is_new = sender, sender != self._sender
        self._count, self._silence = count, 0.0
        return True

    def _goes_on(self, count: int) -> bool:
        """With the next count; or with the same, from a device that opens one for each packet."""
        return count == self._count + 1 or (count == self._count and self._is_new)

    def _refuse(self, sender: Sender, used: Sender) -> None:
        self._contested = True
        self._counters.foreign_packets += 1
        self._counters.last_conflict = (
            f"two devices send to one port: {used[0]} (port {used[1]}) is used, and "
            f"{sender[0]} (port {sender[1]}) is ignored; give each a port of its own"
        )
