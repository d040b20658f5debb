"""From what arrives on a socket to frames: our packets, or GNU Radio's plain sample stream."""

import abc
import zlib

import numpy as np

from fmcw_lidar_ros.device.assembler import Assembler
from fmcw_lidar_ros.device.counters import LinkCounters
from fmcw_lidar_ros.device.layout import ScanLayout
from fmcw_lidar_ros.device.packets import DESCRIPTION, POINTING, Packet, decode_packet
from fmcw_lidar_ros.device.senders import Sender, Senders
from fmcw_lidar_ros.formats.iq.metadata import decode_metadata
from fmcw_lidar_ros.formats.iq.table import MESSAGE_BYTES
from fmcw_lidar_ros.inputs.errors import InputError
from fmcw_lidar_ros.perception.scan_rules import sender_timeout
from fmcw_lidar_ros.sensor.frame import Description, Frame
from fmcw_lidar_ros.sensor.sensor import explain_beam_length, is_beam_length

MAX_STAMP_NS = 2**31 * 10**9  # ROS counts seconds in an int32.
_MAX_DESCRIPTIONS = 4  # So that a second device's does not push out the one in use.
_LINK: Sender = ("", 0)  # A connection has one sender.


class Decoder(abc.ABC):
    """Turns datagrams into frames of about `frame_bytes`. Bad input goes to `counters`.

    `configured` applies unless the device describes itself. `now` is the time of any steady clock,
    in seconds.
    """

    def __init__(self, configured: Description, counters: LinkCounters, frame_bytes: int) -> None:
        self.configured, self.counters, self._frame_bytes = configured, counters, frame_bytes
        self._assembler: Assembler | None = None
        self._frames: list[Frame] = []
        self._senders = Senders(counters)

    @abc.abstractmethod
    def add_datagram(self, data: memoryview, now: float, sender: Sender = _LINK) -> None:
        """Take one datagram. Its bytes may be overwritten afterwards."""

    def take(self, now: float) -> list[Frame]:
        """The frames that are ready."""
        frames, self._frames = self._frames, []
        return frames + (self._assembler.take(now) if self._assembler else [])

    def end_stream(self) -> None:
        """Let `take` give every whole beam that is left."""
        if self._assembler:
            self._frames += self._assembler.flush()

    def _admit_sender(self, sender: Sender, count: int, now: float, layout: ScanLayout) -> bool:
        return self._senders.admit(sender, count, now, sender_timeout(layout.description.scan))


class PacketDecoder(Decoder):
    """For our own packets, from UDP or TCP."""

    def __init__(
        self, configured: Description, counters: LinkCounters, frame_bytes: int = MESSAGE_BYTES
    ) -> None:
        super().__init__(configured, counters, frame_bytes)
        self._described: dict[int, Description | str] = {}  # Or why it was refused. By id.
        self._unreadable = ""
        self._stream = (0, 0, 0)  # The header fields that made the assembler's layout.

    def add_datagram(self, data: memoryview, now: float, sender: Sender = _LINK) -> None:
        try:
            packet = decode_packet(data)
        except InputError as fault:
            self.add_unreadable(fault)
        else:
            self.add_packet(packet, now, sender)

    def add_unreadable(self, fault: InputError) -> None:
        """Count bytes that are no packet. They may have been meant as a description."""
        self._unreadable = str(fault)
        self.counters.fault(fault)

    def add_packet(self, packet: Packet, now: float, sender: Sender = _LINK) -> None:
        """Take one parsed packet."""
        try:
            if packet.kind == DESCRIPTION:
                self._describe(packet)
            else:
                self._add_samples(packet, now, sender)
        except InputError as fault:
            self.counters.fault(fault)

    def _describe(self, packet: Packet) -> None:
        """Keep a description, or the reason for refusing it, which later samples then repeat."""
        number, outcome = packet.description_id, self._described.get(packet.description_id)
        fault = ""
        try:
            if number != zlib.crc32(packet.payload):
                raise InputError("its id is not the CRC-32 of its text")
            if not isinstance(outcome, Description):
                outcome = decode_metadata(str(packet.payload, "utf-8", "replace"))
        except InputError as error:
            fault = f"the device's description is refused: {error}"
            self.counters.fault(fault)
        self._described.pop(number, None)
        self._described[number] = outcome if isinstance(outcome, Description) else fault
        if len(self._described) > _MAX_DESCRIPTIONS:
            del self._described[next(iter(self._described))]

    def _description(self, number: int) -> Description:
        outcome = self._described.get(number) if number else self.configured
        if outcome is None:
            hint = f", unless in an unreadable packet: {self._unreadable}" * bool(self._unreadable)
            outcome = f"the device has not sent description {number:#010x}{hint}"
        if isinstance(outcome, str):
            raise InputError(outcome)
        return outcome

    def _add_samples(self, packet: Packet, now: float, sender: Sender) -> None:
        stream = (packet.description_id, packet.kind, packet.samples_per_beam)
        assembler = self._assembler if stream == self._stream else None
        layout = assembler.layout if assembler else self._layout(packet)
        position, length = layout.position(packet.beam, packet.first_sample), len(packet.payload)
        is_whole = length and layout.is_between_samples(position + length)
        if not is_whole or packet.first_sample >= packet.samples_per_beam:
            raise InputError("a packet does not hold whole samples, or starts outside its beam")
        if position + length > layout.scan_bytes:
            raise InputError(
                f"a packet from beam {packet.beam} on runs past the end of the scan pattern, "
                f"which has {layout.description.scan.beams} beams"
            )
        if packet.stamp_ns >= MAX_STAMP_NS:
            raise InputError(f"a packet's stamp, {packet.stamp_ns} ns, is past what ROS can hold")
        if not self._admit_sender(sender, packet.scan, now, layout):
            return
        if assembler is None:
            self.end_stream()
            self._assembler = assembler = Assembler(layout, self.counters)
            self._stream = stream
        assembler.add(packet.scan, packet.stamp_ns, position, packet.payload, now)

    def _layout(self, packet: Packet) -> ScanLayout:
        description, sample_type = self._description(packet.description_id), packet.sample_type
        sensor = description.sensor
        if packet.has_reference != bool(sensor.reference_delay):
            raise InputError(
                f"the device sends {'a' if packet.has_reference else 'no'} reference channel, but "
                f"sensor.reference_delay is {sensor.reference_delay:g}"
            )
        if sensor.real_valued == bool(sample_type.shape):
            raise InputError(
                f"the device sends {'complex' if sample_type.shape else 'real'} samples, but "
                f"sensor.real_valued is {str(sensor.real_valued).lower()}"
            )
        if not is_beam_length(sensor, packet.samples_per_beam):
            raise InputError(
                f"the device sends {packet.samples_per_beam} samples a beam, but the sensor takes "
                + explain_beam_length(sensor)
            )
        pointing_bytes = POINTING.itemsize * packet.has_pointing
        return ScanLayout(
            description, sample_type, packet.samples_per_beam, self._frame_bytes, pointing_bytes
        )


class GnuRadioDecoder(Decoder):
    """GNU Radio's UDP Sink with the header type "64-bit sequence number".

    Its datagrams are all of one size and count from 1, so each one's number gives its place in
    the stream, whatever was lost before it. Empty ones end the stream. If the sensor has a
    reference, each sample is followed by the reference's.
    """

    _HEADER = 8
    _MAX_NUMBER = 2**48  # No stream counts so far, but samples read as a header mostly do.
    _MAX_STEP = 4096  # A longer jump in the count is believed once a second datagram bears it out.

    def __init__(
        self,
        description: Description,
        number_type: str,
        counters: LinkCounters,
        frame_bytes: int = MESSAGE_BYTES,
    ) -> None:
        super().__init__(description, counters, frame_bytes)
        sensor = description.sensor
        sample_type = np.dtype((number_type, () if sensor.real_valued else (2,)))
        self._layout = ScanLayout(description, sample_type, sensor.samples_per_beam, frame_bytes)
        self._assembler: Assembler = Assembler(self._layout, counters)
        self._latest = self._stray = (0, 0)  # The number and size of a datagram.
        self._stray_samples = b""

    def add_datagram(self, data: memoryview, now: float, sender: Sender = _LINK) -> None:
        if not data:
            self.end_stream()
            return
        number, samples = int.from_bytes(data[: self._HEADER], "little"), data[self._HEADER :]
        if not samples or not 0 < number < self._MAX_NUMBER:
            self.counters.fault("a datagram has no sequence number; check the sink's header type")
            return
        if spare := len(samples) % self._layout.sample_type.itemsize:
            # The sink then repeats some of its input, which no count reveals.
            self.counters.fault(
                f"a datagram of {len(data)} bytes does not hold whole samples, so GNU Radio "
                f"garbles the stream; set the sink's payload size to {len(data) - spare}, or "
                "check sample_format"
            )
            return
        if not self._admit_sender(sender, number, now, self._layout):
            return
        if not self._continues(self._latest, number, len(samples)):
            if not self._continues(self._stray, number, len(samples)):
                if self._stray_samples:
                    self.counters.fault("a datagram's sequence number or size is out of line")
                self._stray, self._stray_samples = (number, len(samples)), bytes(samples)
                return
            self._place(self._stray[0], memoryview(self._stray_samples), now)
            self._stray, self._stray_samples = (0, 0), b""
        self._latest = (number, len(samples))
        self._place(number, samples, now)

    def _continues(self, earlier: tuple[int, int], number: int, size: int) -> bool:
        return size == earlier[1] and abs(number - earlier[0]) <= self._MAX_STEP

    def _place(self, number: int, samples: memoryview, now: float) -> None:
        scan_bytes, rate = self._layout.scan_bytes, self._layout.description.scan.rate
        scan, position = divmod((number - 1) * len(samples), scan_bytes)
        while samples:
            count, stamp_ns = scan_bytes - position, round(scan * 1e9 / rate) % MAX_STAMP_NS
            self._assembler.add(scan % 2**32, stamp_ns, position, samples[:count], now)
            scan, position, samples = scan + 1, 0, samples[count:]
