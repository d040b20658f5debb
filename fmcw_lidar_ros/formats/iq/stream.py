"""Serialized `iq` messages and their `metadata` as frames, from DDS and from bags alike."""

import collections
from collections.abc import Callable, Iterator

from fmcw_lidar_ros.formats.cdr import TableReader
from fmcw_lidar_ros.formats.iq.decoder import IqDecoder, UnknownDescription
from fmcw_lidar_ros.inputs.errors import InputError
from fmcw_lidar_ros.sensor.frame import Frame


class IqStream:
    """Gives frames with their frame_id. `on_fault` gets the cause for each message passed over.

    The two topics are not ordered against each other, and a bag may start in mid-scan. So I/Q
    waits for its metadata, within both limits.
    """

    def __init__(
        self, on_fault: Callable[[InputError], None], max_held_bytes: int, max_held_messages: int
    ) -> None:
        self._on_fault = on_fault
        self._free_bytes, self._max_messages = max_held_bytes, max_held_messages
        self._tables, self._decoder = TableReader(), IqDecoder()
        self._held: collections.deque[memoryview] = collections.deque()

    def add_metadata(self, text: str) -> Iterator[tuple[Frame, str]]:
        """Take the `text` of a `metadata` message, and give the frames that waited for it."""
        try:
            self._decoder.describe(text)
        except InputError as fault:
            self._on_fault(fault)
            return
        for _ in range(len(self._held)):
            yield from self.add_iq(self._release())

    def add_iq(self, message: memoryview) -> Iterator[tuple[Frame, str]]:
        """Give the frame of a serialized `iq` message, unless it is faulty or has to wait."""
        try:
            table, stamp_ns, frame_id = self._tables.read(message)
            frame = self._decoder.decode(table, stamp_ns)
        except UnknownDescription as fault:
            self._held.append(message)
            self._free_bytes -= len(message)
            while self._free_bytes < 0 or len(self._held) > self._max_messages:
                self._release()
                self._on_fault(fault)
        except InputError as fault:
            self._on_fault(fault)
        else:
            yield frame, frame_id

    def end(self) -> None:
        """Give up the messages that still wait."""
        while self._held:
            self._release()
            self._on_fault(UnknownDescription())

    def _release(self) -> memoryview:
        self._free_bytes += len(self._held[0])
        return self._held.popleft()
