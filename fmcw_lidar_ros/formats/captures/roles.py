"""Which of a file's channels is the signal, its Q, the reference and the sync."""

import fnmatch
import operator
import re
from collections.abc import Callable

from natsort import natsorted, ns

from fmcw_lidar_ros.formats.captures.channel import IQ_NAMES, Channel, list_channels
from fmcw_lidar_ros.formats.captures.cutting.records import fits_beam
from fmcw_lidar_ros.inputs.errors import InputError, warn
from fmcw_lidar_ros.sensor.sensor import (
    MIN_SAMPLES_PER_BEAM,
    Sensor,
    explain_beam_length,
    is_beam_length,
)

_REFERENCE_NAMES = ("reference", "ref")
_BEAM_NAME = re.compile(r"(beam|chirp|frame|ramp|record|seg|segment|shot|sweep)[ _-]?\d+")
_CHANNEL_NAME = re.compile(r"(?<![a-z])(?:ai|c|ch|chan|channel)[ _]?\d+")
MAX_SCOPE_CHANNELS = 8  # More rows or columns than this are beams.

Channels = list[Channel]
"""What serves one role: mostly one channel, but several if each beam has a name of its own."""


class Contents:
    """The `channels` of one file, each of which can be assigned to one role.

    A channel is known by its place in that list. The few rows or columns of a matrix may be
    channels too, and are called its parts. A `key`, such as 'capture.signal', names the role that
    is being assigned.
    """

    def __init__(self, channels: list[Channel], sensor: Sensor) -> None:
        self._channels, self._sensor = channels, sensor
        self._assigned: dict[tuple[int, int | None], str] = {}

    def __str__(self) -> str:
        if (place := self._lone_matrix()) is not None and (parts := self._parts(place)):
            return f"an array {self._channels[place].summary}, with channels 0 to {len(parts) - 1}"
        return list_channels(self._channels)

    def named(self, key: str, value: str) -> Channels:
        """Assign what `value` names: a name, index, group or pattern, or two of them as "I,Q"."""
        if found := self._find(key, value):
            return found
        i, comma, q = value.partition(",")
        if comma and (first := self._find(key, i.strip())) and (then := self._find(key, q.strip())):
            return pair(first, then)
        raise InputError(
            f"{key} is '{value[:80]}', which is neither a file nor a channel; this holds {self}"
        )

    def only(self, key: str) -> Channels:
        """Assign what is left, if it leaves no choice. Otherwise, refuse the file."""
        places = self._unassigned()
        names = [_last_name(self._channels[place]) for place in places]
        for i, q in IQ_NAMES:
            if sorted(names) == sorted([i, q]):
                return pair(*(self._assign(key, [places[names.index(n)]]) for n in (i, q)))
        if len(places) == 1 and names[0] in IQ_NAMES[0] and key == "capture.signal":
            self._warn_of_lone_part(self._channels[places[0]])
        if len(places) == 1 and not self._may_be_channels(self._channels[places[0]]):
            return self._assign(key, places)
        if len(places) > 1 and self._are_beams(places):
            return self._assign(key, places)
        if len(places) > 1 and names.count(key.removeprefix("capture.")) == 1:
            return self._assign(key, [places[names.index(key.removeprefix("capture."))]])
        if not places and (parts := self._unassigned_parts()) and len(parts) == 1:
            return self._assign_part(key, *parts[0])
        if not places and not self._unassigned_parts():
            raise InputError(f"has nothing for {key}; it holds {self}")
        or_q = ", and capture.quadrature if one is Q" if key == "capture.signal" else ""
        raise InputError(
            f"holds {self}, and a beam has {explain_beam_length(self._sensor)} samples; set {key} "
            f"to a name or an index, or to '*' if all are beams{or_q}"
        )

    def evident_reference(self, has_signal: bool) -> Channels:
        """Assign a channel that is called the reference, or the only one beside the signal."""
        places, key = self._unassigned(), "capture.reference"
        if called := [p for p in places if _last_name(self._channels[p]) in _REFERENCE_NAMES]:
            return self._assign(key, called) if len(called) == 1 or self._are_beams(called) else []
        return self.only(key) if has_signal and self.unassigned_count == 1 else []

    @property
    def unassigned_count(self) -> int:
        """The channels and parts that have no role yet."""
        return len(self._unassigned()) + len(self._unassigned_parts())

    def warn_of_unused_reference(self, file: object) -> None:
        """Warn of a channel of `file` that is called the reference, but has no role."""
        for place in self._unassigned():
            if _last_name(channel := self._channels[place]) in _REFERENCE_NAMES:
                warn(f"{file}: '{channel.name}' is not used, as sensor.reference_delay is not set")

    def _warn_of_lone_part(self, channel: Channel) -> None:
        if not (channel.is_iq or self._is_pairs(channel) or self._sensor.real_valued):
            warn(
                f"'{channel.name}' is only half of I and Q, so it is read as real samples; set "
                "capture.quadrature to the other half, or sensor.real_valued if there is none"
            )

    def _find(self, key: str, value: str) -> Channels:
        lone = self._lone_matrix()
        if places := self._match(value):
            if len(places) > 1 and "*" not in value and not self._differ_by_numbers(places):
                raise InputError(f"{key} is '{value}', which fits several channels of {self}")
            if value == "*" and lone is not None:
                matrix = self._channels[lone].squeezed()
                if len(matrix.shape) == 2:  # Even two columns are then beams.
                    self._assigned[lone, None] = key
                    return [matrix]
            return self._assign(key, places)
        whole, _, number = value.rpartition("/")
        if not re.fullmatch("[0-9]{1,9}", number):
            return []
        owners = self._match(whole) if whole else [] if lone is None else [lone]
        if len(owners) == 1 and int(number) < len(self._parts(owners[0])):
            return self._assign_part(key, owners[0], int(number))
        if not whole and int(number) < len(self._channels):
            return self._assign(key, [int(number)])
        return []

    def _match(self, value: str) -> list[int]:
        """The places that fit best: by whole name, by its end, by its group, or as a pattern."""
        names = [channel.name for channel in self._channels]
        if value in names:
            return [place for place, name in enumerate(names) if name == value]
        wanted, plain = _normalized(value), [_normalized(name) for name in names]
        if "*" in value:
            return [p for p in self._unassigned() if fnmatch.fnmatchcase(plain[p], wanted)]
        tests: list[Callable[[str, str], bool]] = [operator.eq, str.endswith, operator.contains]
        for test in tests[:1] if value.isdigit() else tests:
            if found := [p for p, name in enumerate(plain) if test(f"/{name}/", f"/{wanted}/")]:
                return found
        return []

    def _assign(self, key: str, places: list[int]) -> Channels:
        for place in places:
            if self._channels[place].is_axis:
                raise InputError(f"{key} names the time axis; the file holds {self}")
            self._claim(key, place, None)
        channels = [self._channels[place] for place in places]
        channels = natsorted(channels, lambda channel: channel.name, alg=ns.IGNORECASE)
        channels = [c.as_pairs() if self._is_pairs(c) else c for c in channels]
        return [c if self._is_rows_of_beams(c) else c.squeezed() for c in channels]

    def _assign_part(self, key: str, place: int, part: int) -> Channels:
        self._claim(key, place, part)
        return [self._parts(place)[part]]

    def _claim(self, key: str, place: int, part: int | None) -> None:
        if other := self._assigned.get((place, part)) or self._assigned.get((place, None)):
            raise InputError(f"{other} and {key} name the same channel; the file holds {self}")
        self._assigned[place, part] = key

    def _unassigned(self) -> list[int]:
        used = {place for place, _ in self._assigned}
        return [p for p, c in enumerate(self._channels) if not (c.is_axis or p in used)]

    def _unassigned_parts(self) -> list[tuple[int, int]]:
        """What is left of the arrays that gave a row or a column."""
        split = sorted({place for place, part in self._assigned if part is not None})
        parts = ((place, part) for place in split for part in range(len(self._parts(place))))
        return [each for each in parts if each not in self._assigned]

    def _lone_matrix(self) -> int | None:
        """The place of the file's only array of samples, if that has several axes."""
        places = [place for place, channel in enumerate(self._channels) if not channel.is_axis]
        is_matrix = len(places) == 1 and len(self._channels[places[0]].squeezed().shape) > 1
        return places[0] if is_matrix else None

    def _parts(self, place: int) -> list[Channel]:
        """An array's channels lie along its last axis if that is short, or else its shortest."""
        channel = self._channels[place].squeezed()
        shape = channel.shape
        if len(shape) < 2 or min(shape) >= MIN_SAMPLES_PER_BEAM:
            return []
        axis = len(shape) - 1 if shape[-1] <= MAX_SCOPE_CHANNELS else shape.index(min(shape))
        return [channel.take(axis, part) for part in range(shape[axis])]

    def _is_rows_of_beams(self, channel: Channel) -> bool:
        return len(channel.shape) == 2 and is_beam_length(self._sensor, channel.shape[1])

    def _is_pairs(self, channel: Channel) -> bool:
        """Whether its last axis is I and Q."""
        may_be = len(channel.shape) > 2 or (len(channel.shape) == 2 and channel.is_numpy)
        is_real = channel.is_iq or self._sensor.real_valued
        return may_be and channel.shape[-1] == 2 and not is_real

    def _may_be_channels(self, channel: Channel) -> bool:
        """Whether the few rows or columns of an array may as well be channels as beams."""
        shape = channel.squeezed().shape
        if self._is_pairs(channel) or len(shape) < 2 or not 0 < min(shape) <= MAX_SCOPE_CHANNELS:
            return False
        if shape[-1] == 2 and not channel.is_iq:
            return True
        is_long = max(shape) > self._sensor.samples_per_beam
        return len(shape) == 2 and is_long and not fits_beam(self._sensor, max(shape))

    def _are_beams(self, places: list[int]) -> bool:
        """Whether these channels are named like beam_1, beam_2, or are too many for a scope."""
        names = [self._channels[place].name.lower() for place in places]
        if not self._differ_by_numbers(places):
            return False
        is_called_so = len({_BEAM_NAME.sub("", name) for name in names}) == 1
        channels = {tuple(_CHANNEL_NAME.findall(name)) for name in names}
        return is_called_so or (len(places) > MAX_SCOPE_CHANNELS and len(channels) == 1)

    def _differ_by_numbers(self, places: list[int]) -> bool:
        names = [self._channels[place].name for place in places]
        return len(set(names)) == len(names) and len({re.sub(r"\d+", "", n) for n in names}) == 1


def pair(i: Channels, q: Channels) -> Channels:
    """Complex channels from the real channels `i` and `q`."""
    if len(i) != len(q):
        raise InputError(f"holds {len(i)} channels of I, but {len(q)} of Q")
    return [first.with_quadrature(second) for first, second in zip(i, q, strict=True)]


def _normalized(name: str) -> str:
    """Without case, spaces and a unit, so that CH1 finds 'CH 1 (V)'."""
    return re.sub(r"\s|[(\[].*[)\]]$", "", name.lower()).replace(".", "/").strip("/")


def _last_name(channel: Channel) -> str:
    return _normalized(channel.name).rpartition("/")[2]
