"""Count what became of the beams, and say in plain words when that points to a fault."""

import dataclasses
import math
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fmcw_lidar_ros.estimation.returns import Returns
from fmcw_lidar_ros.estimation.status import STATUS_NAMES

# A dark view still gives false alarms: up to this factor on their rate, and these deviations more.
_ALARM_FACTOR, _ALARM_DEVIATIONS = 1.5, 5.0

BROKEN = (
    "the receiver seems broken: in most beams a channel is dead, stuck or not a number; "
    "check its power and cables, and set sensor.real_valued if it has no Q"
)
DARK = (
    "the view is dark: no beam gives an echo; unless the sensor faces open space, "
    "check the laser, the window and the sensor's settings"
)
BLOCKED = (
    "most beams give only an echo or tone nearer than min_range; unless the sensor faces open "
    "space, check for a covered window or a strong reflection inside it"
)
AMBIGUOUS = (
    "most beams hold a signal that cannot be placed; check the sensor's settings and max_range, "
    "and look for a tone or coloured noise with 'fmcw-lidar inspect'"
)


@dataclasses.dataclass
class Counters:
    """Totals. Each of `beams` is counted under one status, that of its strongest echo."""

    scans: int = 0
    beams: int = 0
    """Beams that were estimated, in finished scans."""
    valid_beams: int = 0
    points: int = 0
    """More than `valid_beams` if a beam may give several."""
    empty_beams: int = 0
    unusable_beams: int = 0
    """Beams that came, but whose samples or reference cannot be a receiver's."""
    ambiguous_beams: int = 0
    skipped_beams: int = 0
    """Beams that had no time for the search for a weak echo."""
    too_near_beams: int = 0
    too_far_beams: int = 0
    lost_beams: int = 0
    """Beams missing from finished scans."""
    discarded_beams: int = 0
    """Beams that came twice, or after their scan was finished."""

    def add(self, echoes: tuple[Returns, ...], received: NDArray[np.bool_] | None = None) -> None:
        """A beam is valid if any of its echoes is. Those not `received` are left out."""
        valid = np.array([echo.valid for echo in echoes])
        has_point = valid.any(axis=0)
        rest = echoes[0].status[~has_point if received is None else received & ~has_point]
        valid_beams = int(np.count_nonzero(has_point))
        self.beams += valid_beams + len(rest)
        self.valid_beams += valid_beams
        self.points += int(np.count_nonzero(valid))
        for name in STATUS_NAMES[1:]:
            vars(self)[f"{name}_beams"] += int(np.count_nonzero(rest == name))


class Trouble(NamedTuple):
    """A fault in the user's words. It is an error if no output can be trusted."""

    message: str
    is_error: bool = False


class Report(NamedTuple):
    """The health of a node, a scan or a file."""

    name: str
    level: Literal["ok", "warn", "error"]
    message: str


def find_trouble(counts: Counters, false_alarm_rate: float) -> Trouble | None:
    """What ails most of these beams, if anything does."""
    half = counts.beams / 2
    if counts.unusable_beams > half:
        return Trouble(BROKEN, is_error=True)
    if counts.too_near_beams > half:
        return Trouble(BLOCKED)
    if counts.ambiguous_beams > half:
        return Trouble(AMBIGUOUS)
    heard = counts.beams - counts.empty_beams - counts.skipped_beams - counts.unusable_beams
    alarms = false_alarm_rate * counts.beams
    chance = min(_ALARM_FACTOR * alarms + _ALARM_DEVIATIONS * math.sqrt(alarms), half)
    return Trouble(DARK) if counts.beams and heard <= chance else None
