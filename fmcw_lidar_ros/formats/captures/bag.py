"""A bag of `iq` and `metadata` as a capture."""

import collections
import dataclasses
import warnings
from collections.abc import Iterator
from pathlib import Path

from fmcw_lidar_ros.config.config import Config
from fmcw_lidar_ros.formats.bags.messages import STRING, deserialize
from fmcw_lidar_ros.formats.bags.reader import BagReader
from fmcw_lidar_ros.formats.captures.channel import Rate
from fmcw_lidar_ros.formats.captures.missing_scans import MissingScans
from fmcw_lidar_ros.formats.captures.timebase import check_rate
from fmcw_lidar_ros.formats.iq.stream import IqStream
from fmcw_lidar_ros.formats.iq.table import MESSAGE_BYTES
from fmcw_lidar_ros.inputs.errors import InputError, warn
from fmcw_lidar_ros.inputs.text import naming
from fmcw_lidar_ros.sensor.frame import Description, Frame, follows_pattern, pattern_frame

# A split may start in mid-scan, so that its first frames come before any metadata.
_MAX_WAITING_BYTES, _MAX_WAITING_MESSAGES = 256 << 20, 4096
_MAX_CAUSES = 100  # A cause may quote its message, so a damaged bag can have any number.


class BagCapture:
    """A `Capture` of the sensor in `namespace`, or of the only one. `config` overrules the bag."""

    def __init__(self, path: Path, config: Config, namespace: str | None) -> None:
        self._bag, self._config = BagReader(path), config
        self.files, self.progress = self._bag.files, 0.0
        self._topics = self._bag.sensor_topics(namespace)
        self._amended: tuple[Description, Description] | None = None
        self._skipped: collections.Counter[str] = collections.Counter()
        self.file: Path | None = None
        self.frame_id: str | None = None
        self.namespace: str | None = self._topics.namespace
        with warnings.catch_warnings(record=True) as said:  # They come again with the frames.
            warnings.simplefilter("always")
            first = next(self.frames(), None)
        if first is None:
            causes = [*self._skipped, *(str(warning.message) for warning in said)]
            cause = next(iter(causes), f"{self._topics.iq[0]} has no messages")
            raise InputError(f"{path} has no usable I/Q: {cause}")
        self.description = first.description

    def frames(self, frame_bytes: int = MESSAGE_BYTES) -> Iterator[Frame]:
        """The frames as they were recorded, whatever `frame_bytes` is."""
        self._skipped.clear()
        self._amended = None  # So that what the config replaces is said with the frames.
        missing = MissingScans()
        for frame in self._decode():
            missing.add(frame)
            yield self._amend(frame)
        if gaps := missing.describe():
            warn(f"{self._bag.path}: {gaps}")
        for cause, count in self._skipped.most_common(3):
            warn(f"{self._bag.path}: skipped {count} messages: {cause}")

    def _decode(self) -> Iterator[Frame]:
        stream = IqStream(self._skip, _MAX_WAITING_BYTES, _MAX_WAITING_MESSAGES)
        for topic, _, data in self._bag.messages((self._topics.metadata, *self._topics.iq)):
            if topic != self._topics.metadata:
                found = stream.add_iq(memoryview(data))
            else:
                try:
                    found = stream.add_metadata(deserialize(data, STRING).data)
                except InputError as error:
                    self._skip(error)
                    continue
            for frame, frame_id in found:
                self.frame_id, self.progress = frame_id, self._bag.progress
                yield frame
        stream.end()

    def _skip(self, error: InputError) -> None:
        cause = str(error)
        is_listed = cause in self._skipped or len(self._skipped) < _MAX_CAUSES
        self._skipped[cause if is_listed else "other faults"] += 1

    def _amend(self, frame: Frame) -> Frame:
        """Apply what the user's config sets, such as a calibration made after the recording."""
        recorded = frame.description
        if self._amended is None or self._amended[0] is not recorded:
            amended = self._config.overrule(recorded, self._bag.path)
            with naming(self._bag.path):
                _check_fits(recorded, amended)
            scan = recorded.scan if amended.scan == recorded.scan else amended.scan
            same = amended == recorded
            self._amended = recorded, recorded if same else dataclasses.replace(amended, scan=scan)
        description = self._amended[1]
        reference = frame.reference if description.sensor.reference_delay else None
        if description.scan is not recorded.scan and follows_pattern(frame):
            where = frame.scan, frame.stamp_ns, frame.beam
            return pattern_frame(description, *where, frame.samples, reference)
        return dataclasses.replace(frame, description=description, reference=reference)


def _check_fits(recorded: Description, amended: Description) -> None:
    """Refuse a config that contradicts the recorded samples."""
    check_rate(Rate(recorded.sensor.sample_rate), amended.sensor.sample_rate)
    if amended.sensor.reference_delay and not recorded.sensor.reference_delay:
        raise InputError("holds no reference channel, but the config sets sensor.reference_delay")
    was, now = (
        f"{d.scan.beams} beams of {d.sensor.samples_per_beam} "
        f"{'real' if d.sensor.real_valued else 'complex'} samples"
        for d in (recorded, amended)
    )
    if was != now:
        raise InputError(f"has scans of {was}, but the config's have {now}")
