"""Decide when a stream contradicts what is believed of its sensor, and then learn from it.

What happens depends only on the beams and on how they are grouped into reviews, never on the time.
"""

import dataclasses
import math
import threading
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fmcw_lidar_ros.estimation.background import MIN_BEAMS, Background, Beams
from fmcw_lidar_ros.estimation.iff.method import Iff
from fmcw_lidar_ros.estimation.iff.results import MOST_SURPRISE
from fmcw_lidar_ros.estimation.learning import noise_floor, receiver
from fmcw_lidar_ros.estimation.learning.beliefs import Beliefs, Sample
from fmcw_lidar_ros.estimation.learning.laser import (
    CONTRADICTS,
    LEAST_ECHOES,
    Trial,
    followed,
    has_echo,
    learn_laser,
    looks_reversed,
    mean_surprise,
)
from fmcw_lidar_ros.estimation.learning.learned import describe
from fmcw_lidar_ros.estimation.learning.sweep_error import SweepError
from fmcw_lidar_ros.estimation.method import Channels, EstimatorSettings, Fit
from fmcw_lidar_ros.estimation.status import Status
from fmcw_lidar_ros.sensor.sensor import Sensor
from fmcw_lidar_ros.sensor.sweeps import Floats

_CALLER = 8  # Frames from a warning up to the user's call.
# Beams that are enough to learn from, and the samples that they need not exceed; twice as many are
# taken if they are there.
_ENOUGH, _FEWEST, _ENOUGH_SAMPLES = 128, 32, 400_000
# The mean surprise must move by this much, and by so many of its standard errors.
_CHANGE, _CHANGE_DEVIATIONS = 0.25, 5.0
_SUDDEN = 1.0  # So large a change is looked into at once.
# In multiples of enough beams. A look at the noise takes as long as estimating about 8 of those,
# and a fruitless attempt at the laser as 300.
_LONGEST_PAUSE, _LONGEST_REST = 256, 8192
_LOOK = 64  # Beams.
_PASSING_TIME = 0.5  # Seconds of the sensor's own time, in which a target may come and go.
_ALONE = 0.01  # Of the beams. With fewer points, nothing shows that the sensor sees past itself.
_REFIT = 0.5  # Samples. The estimator fits a trigger that is off by less.


class Draft(NamedTuple):
    """Beams that have been estimated, but not reviewed."""

    sample: Sample
    results: NDArray[Any]
    beliefs: Beliefs


@dataclasses.dataclass
class Memory:
    """What a learner keeps between reviews. It pickles."""

    beliefs: Beliefs
    beams: int = 0
    pool: list[tuple[Sample, NDArray[Any]]] = dataclasses.field(default_factory=list)
    """Copies of the beams of short calls, until they are enough."""
    waiting: list[float] = dataclasses.field(default_factory=list)
    """The surprise of each beam in the pool."""
    surprise: float = 0.0
    """The mean that the beliefs left on the last sample. A scene may keep it above 0."""
    next_attempt: int = 0
    rest: int = 0
    next_look: int = 0
    pause: int = 1
    shared: Floats | None = None
    """The spectrum that the beams shared when the background was last learned."""
    suspects: Beams = dataclasses.field(default_factory=lambda: np.zeros((0, 0)))
    """The echoes that they also shared, which are clutter if other things show up among them."""
    is_alone: bool = False


class Learner:
    """`iff`, with beliefs about the sensor that follow the stream."""

    def __init__(
        self, sensor: Sensor, settings: EstimatorSettings, background: Background | None
    ) -> None:
        self._stated, self._background = Iff(sensor, settings, background), background
        beliefs = Beliefs(settings, SweepError(sensor), sensor.linewidth, background)
        vars(beliefs).update(sensor=sensor, iff=self._stated)
        self._first, self._is_learning, self.is_busy = beliefs, settings.learn, False
        self.memory, self._lock = Memory(beliefs), threading.Lock()
        self.enough = int(np.clip(_ENOUGH_SAMPLES // self._stated.model.samples, _FEWEST, _ENOUGH))

    def forget(self) -> None:
        self.memory = Memory(self._first)

    def draft(self, channels: Channels, deadline: float) -> Draft:
        with self._lock:
            first, beliefs = self.memory.beams, self.memory.beliefs
            self.memory.beams += len(channels.iq)
        sample = Sample(channels, np.arange(first, first + len(channels.iq)))
        return Draft(sample, beliefs.measure(sample, deadline), beliefs)

    def settle(self, drafts: Sequence[Draft], deadline: float) -> list[Fit]:
        """Learn from some drafts if they call for it, and give each its final fit."""
        if not self._is_learning:
            return [self._stated.report(draft.results) for draft in drafts]
        with self._lock:
            try:
                return self._settle(drafts, deadline)
            finally:
                self.is_busy = False

    def _settle(self, drafts: Sequence[Draft], deadline: float) -> list[Fit]:
        waiting = self._review([(each.sample, each.results[:, 0]) for each in drafts])
        # The surprise from which a beam is doubted, as long as the model does not fit.
        doubted = CONTRADICTS if self.memory.beliefs.is_lost else math.inf
        doubted = -math.inf if waiting and self._contradicts() else doubted
        fits = []
        for sample, results, believed in drafts:
            if self._is_stale(believed, sample):
                results = self.memory.beliefs.measure(sample, deadline)
            self._doubt(results, doubted)
            fits.append(self._stated.report(results))
        return fits

    def _review(self, parts: list[tuple[Sample, NDArray[Any]]]) -> int:
        """Returns the number of beams that are left waiting for more."""
        memory = self.memory
        waiting = len(memory.waiting) + sum(len(results) for _, results in parts)
        if waiting < self.enough:
            memory.pool += [(s.take(np.arange(len(r))), r.copy()) for s, r in parts if len(r)]
            memory.waiting += [each for _, r in parts for each in r["surprise"].tolist()]
            if not memory.next_look and len(parts[-1][1]) >= MIN_BEAMS:
                # A bench's whole capture may be this short, and it does show I and Q's balance.
                memory.next_look = 1
                memory.beliefs = receiver.with_image(Trial(memory.beliefs, *parts[-1])).beliefs
            return waiting
        parts, memory.pool, memory.waiting = memory.pool + parts, [], []
        results = parts[0][1] if len(parts) == 1 else _joined([r for _, r in parts])
        if memory.beliefs.clock.slip:
            numbers = np.concatenate([sample.numbers for sample, _ in parts])
            memory.beliefs = memory.beliefs.but(
                clock=followed(memory.beliefs.clock, numbers, results)
            )
        surprise, count = mean_surprise(results)
        change = abs(surprise - memory.surprise) - _CHANGE_DEVIATIONS / math.sqrt(max(count, 1))
        least = _CHANGE if memory.beams >= memory.next_attempt else _SUDDEN
        is_blind = memory.beliefs.is_lost or memory.beliefs.is_reversed
        if memory.beams >= memory.next_look:
            is_blind |= looks_reversed(self._stated.model, results)
        is_due = is_blind and memory.beams >= memory.next_attempt
        is_surprised = count >= LEAST_ECHOES and (change > least or is_due)
        if is_surprised or memory.beams >= memory.next_look:
            rows = _spread(
                len(results), 2 * self.enough, has_echo(results) if is_surprised else None
            )
            self._learn(Trial(memory.beliefs, _gather(parts, rows), results[rows]), is_surprised)
        return 0

    def _learn(self, first: Trial, is_surprised: bool) -> None:
        memory, self.is_busy = self.memory, True
        trial = self._with_receiver(first)
        is_open = trial is first or abs(trial.surprise) > _SUDDEN / 2
        if is_surprised and (is_open or looks_reversed(self._stated.model, trial.results)):
            before, trial = trial, learn_laser(trial)
            is_fruitful = abs(trial.surprise) < abs(before.surprise) - _CHANGE
            memory.rest = 0 if is_fruitful else min(max(8 * memory.rest, 8), _LONGEST_REST)
            memory.next_attempt = memory.beams + memory.rest * self.enough
        if is_surprised or trial is not first:
            memory.surprise = trial.surprise
        memory.beliefs = trial.beliefs
        problem = describe(trial.beliefs).problem
        if problem and problem != describe(first.beliefs).problem:
            warnings.warn(problem, stacklevel=_CALLER)

    def _with_receiver(self, trial: Trial) -> Trial:
        """Look at the spectrum that the beams share: often at first, and less while it stays."""
        memory, trial = self.memory, receiver.with_image(trial)
        quiet = trial.sample.take(receiver.quietest(trial.results, _LOOK))
        beams, is_passed = receiver.usable_beams(trial.beliefs, quiet)[1], False
        if len(beams) >= MIN_BEAMS:
            shared = noise_floor.shared_spectrum(noise_floor.spectra_of(beams))
            before = np.ones_like(shared) if memory.shared is None else memory.shared
            # A passing echo is noise to a stronger one, so it is in the beams of the lowest SNR.
            is_passed = len(memory.suspects) > 0 and noise_floor.has_passing_echo(
                beams, memory.suspects
            )
            if is_passed or noise_floor.has_changed(shared, before):
                trial, memory.suspects = receiver.with_background(trial, self._background)
                memory.shared = shared
        pause = memory.pause = min(2 * memory.pause, _LONGEST_PAUSE)
        if trial.beliefs.floor_db:  # Once it has sunk again, its filter hides weak echoes.
            pause = min(pause, _LONGEST_PAUSE // 16)
        elif len(memory.suspects) and not is_passed:
            model = self._stated.model
            pause = min(pause, int(_PASSING_TIME * model.sample_rate / model.samples / self.enough))
        memory.next_look = memory.beams + pause * self.enough
        return trial

    def _is_stale(self, believed: Beliefs, sample: Sample) -> bool:
        now = self.memory.beliefs
        if now is believed or not len(sample.numbers):
            return False
        moved = np.abs(now.clock.late(sample.numbers) - believed.clock.late(sample.numbers)).max()
        return now.iff is not believed.iff or now.image != believed.image or moved > _REFIT

    def _contradicts(self) -> bool:
        """Whether the beams that wait in the pool fit far worse than those before them."""
        latest = self.memory.waiting[-max(LEAST_ECHOES, len(self.memory.pool[-1][1])) :]
        count = len(latest) - latest.count(0.0)
        return sum(latest) > (self.memory.surprise + CONTRADICTS) * count + MOST_SURPRISE

    def _doubt(self, results: NDArray[Any], doubted: float) -> None:
        """Allow for what the beliefs leave open."""
        memory, beliefs, status = self.memory, self.memory.beliefs, results["status"]
        if beliefs.scale_std:
            results["delay_std"] = np.hypot(
                results["delay_std"], beliefs.scale_std * results["delay"]
            )
        if beliefs.is_reversed:
            status[results["score"] > 0] = Status.AMBIGUOUS
        elif doubted < math.inf and not beliefs.iff.model.measured:
            # Within an FFT's reach, a misfit only widens the deviations.
            model = beliefs.iff.model
            is_aliased = results["delay"] * model.sample_rate * model.rate > 0.5
            status[is_aliased & (results["surprise"] > doubted)] = Status.AMBIGUOUS
        if any(
            0 < beliefs.iff.model.near > delay * beliefs.sensor.sample_rate
            for delay in beliefs.reflections
        ):
            # It is there, and the user has asked to be told of all that is so near.
            results["near_echo"] = True
            status[np.isin(status[:, 0], [Status.EMPTY, Status.TOO_FAR]), 0] = Status.TOO_NEAR
        elif beliefs.reflections:
            if len(results) >= self.enough or (status == Status.VALID).any():
                memory.is_alone = bool(np.mean(status[:, 0] == Status.VALID) < _ALONE)
            if memory.is_alone:  # What was learned as a reflection may be a cover.
                status[status[:, 0] == Status.EMPTY, 0] = Status.AMBIGUOUS


def _joined(results: list[NDArray[Any]]) -> NDArray[Any]:
    """As plain bytes, since NumPy would compare the fields of every part."""
    kind = results[0].dtype
    return np.concatenate([each.view(f"V{kind.itemsize}") for each in results]).view(kind)


def _spread(count: int, most: int, is_wanted: NDArray[np.bool_] | None) -> NDArray[np.intp]:
    """Rows from all of a review, and its first: a clock's slip shows best in neighbours."""
    rows = np.arange(count)
    if is_wanted is not None and np.count_nonzero(is_wanted) < count / 2:
        wanted = np.flatnonzero(is_wanted)
        return np.union1d(
            rows[:: -(-4 * count // most)], wanted[:: -(-4 * len(wanted) // (3 * most))]
        )
    first = most // 4
    return (
        rows
        if count <= most
        else np.r_[:first, np.linspace(first, count - 1, most - first).astype(int)]
    )


def _gather(parts: list[tuple[Sample, NDArray[Any]]], rows: NDArray[np.intp]) -> Sample:
    """Some rows of the parts, counted through all of them."""
    starts = np.cumsum([0] + [len(results) for _, results in parts])
    picks = np.split(rows, np.searchsorted(rows, starts[1:-1]))
    taken = [s.take(own - start) for (s, _), own, start in zip(parts, picks, starts, strict=False)]
    count = min(each.channels.iq.shape[1] for each in taken)

    def joined(number: int) -> Any:
        arrays: list[Any] = [each.channels[number] for each in taken]
        return None if arrays[0] is None else np.concatenate([each[:, :count] for each in arrays])

    return Sample(Channels(joined(0), joined(1), None), np.concatenate([s.numbers for s in taken]))
