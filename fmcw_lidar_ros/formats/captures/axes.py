"""Tell a file's times and sample numbers from its samples."""

import re

from fmcw_lidar_ros.config.delimited import is_time_name
from fmcw_lidar_ros.formats.captures.channel import Channel
from fmcw_lidar_ros.formats.captures.timebase import as_axis
from fmcw_lidar_ros.sensor.sensor import MIN_SAMPLES_PER_BEAM, Sensor, is_beam_length

_AXIS_NAME = re.compile(r"\d+|x|n|t.*|.*time.*|index|samples?|sequence", re.IGNORECASE)


def find_axes(channels: list[Channel], sensor: Sensor) -> list[Channel]:
    """Mark the times among the channels, and give the others the sample rate that they tell."""
    channels = [part for channel in channels for part in _split_off_axis(channel, sensor)]
    is_lone = len(channels) == 1 and not is_time_name(channels[0].name)
    for place, channel in enumerate([] if is_lone else channels):
        # Any other ramp may be the laser's drive.
        may_be_axis = place == 0 or _AXIS_NAME.fullmatch(channel.name) or is_time_name(channel.name)
        if may_be_axis and not channel.is_axis:
            channels[place] = _axis_of_samples(channel, sensor) or channel
    rates = {max(c.shape): c.rate for c in reversed(channels) if c.is_axis and c.rate}
    return [
        c.replace(rate=next((rates[size] for size in c.shape if size in rates), c.rate))
        for c in channels
    ]


def _axis_of_samples(channel: Channel, sensor: Sensor) -> Channel | None:
    if max(channel.shape) < sensor.samples_per_beam - 1:  # It may hold the beams' times.
        return channel.replace(is_axis=True, rate=None) if is_time_name(channel.name) else None
    return as_axis(channel.squeezed())


def _split_off_axis(channel: Channel, sensor: Sensor) -> list[Channel]:
    """A table whose first column or row holds times becomes its columns or rows."""
    if len(channel.shape) != 2 or min(channel.shape) < 2 or channel.is_iq:
        return [channel]
    if channel.is_numpy and is_beam_length(sensor, channel.shape[1]):
        return [channel]  # Every row is a beam.
    for axis in (1, 0):
        count, first = channel.shape[axis], channel.take(axis, 0).replace(name="")
        if first.shape[0] >= sensor.samples_per_beam - 1 and (time := as_axis(first)):
            if is_beam_length(sensor, count - 1) and not is_beam_length(sensor, first.shape[0]):
                return [channel.skip_first(axis)]  # It numbers the beams, not the samples.
            parts = [time, *(channel.take(axis, place) for place in range(1, count))]
            names = (f"{channel.name}/{place}".lstrip("/") for place in range(count))
            return [part.replace(name=name) for part, name in zip(parts, names, strict=True)]
        if count == sensor.samples_per_beam + 1 and _counts(first):
            return [channel.skip_first(axis)]
    return [channel]


def _counts(channel: Channel) -> bool:
    values = channel.head(MIN_SAMPLES_PER_BEAM).tolist()
    return values[0] in (0, 1) and values == [values[0] + step for step in range(len(values))]
