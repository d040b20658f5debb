"""Feed the kernel: in batches, on several threads, and within a time budget."""

import functools
import math
import time
import warnings
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fmcw_lidar_ros.estimation.background import Background
from fmcw_lidar_ros.estimation.iff.baseline import see_past_baselines
from fmcw_lidar_ros.estimation.iff.kernel import RESULT, Kernel
from fmcw_lidar_ros.estimation.iff.laser import Laser, measured_laser
from fmcw_lidar_ros.estimation.iff.limits import AliasAdvice, allow_for_any_speed, warn_of_limits
from fmcw_lidar_ros.estimation.iff.model import Flaws, fine_block, make_model
from fmcw_lidar_ros.estimation.iff.results import no_echo
from fmcw_lidar_ros.estimation.iff.source import ON_TIME, Rows, make_receiver, make_source
from fmcw_lidar_ros.estimation.iff.threads import Threads
from fmcw_lidar_ros.estimation.iff.workspace import make_proposers
from fmcw_lidar_ros.estimation.measured_sweep import (
    FAULT_MESSAGES,
    Fault,
    check_reference,
    measure_sweep,
)
from fmcw_lidar_ros.estimation.method import Channels, EstimatorSettings, Fit, Method
from fmcw_lidar_ros.estimation.samples import as_pairs
from fmcw_lidar_ros.estimation.status import Status
from fmcw_lidar_ros.sensor.sensor import Sensor, kept_samples

# Samples in a batch. The last readings of each leave lanes idle, which costs a few beams' time.
# Under a deadline, a thread looks at the clock after the second figure: about half a millisecond.
_SHORTEST_BATCH, _TIMED_BATCH, _LONGEST_BATCH = 100_000, 200_000, 1_600_000
_BATCHES_PER_THREAD = 2  # So that the threads end together.
_TIME_MARGIN = 1.5  # Over the last call's pace, for all beams to be searched in their own order.
_CALLER = 7  # Frames from a report up to the user's call.


class Iff(Method):
    """`fit` is `measure` and then `report`. Learning comes between the two."""

    def __init__(
        self,
        sensor: Sensor,
        settings: EstimatorSettings,
        background: Background | None,
        flaws: Flaws | None = None,
        may_refine: bool = True,
    ) -> None:
        """`flaws` are given for a learned sensor, of whose limits the stated one has warned.

        If it `may_refine`, a beam with a rough phase is estimated again in shorter blocks. Those
        follow almost any beat, so their scores cannot tell one sweep from another.
        """
        if sensor.reference_delay:
            check_reference(sensor)
        self.model = model = make_model(sensor, settings, flaws=flaws)
        self._proposers = make_proposers(sensor, model, flaws.unbent if flaws else None)
        if not flaws:
            warn_of_limits(sensor, settings, model, self._proposers.tracks)
        self._sensor, self._settings, self._background = sensor, settings, background
        self._threads, self._advice = Threads(settings.threads), AliasAdvice(sensor, model)
        self._kept = kept_samples((flaws and flaws.unbent) or sensor, model.samples)
        self._flaws = flaws
        self._may_refine = may_refine and model.block > fine_block(model.samples)
        self._receivers = make_receiver(self._kept, None), make_receiver(self._kept, background)
        self._kernel = Kernel(sensor, model, self._proposers, self._kept)
        self._named_faults: set[int] = {Fault.NONE}
        self._seconds_a_beam = math.inf

    @functools.cached_property
    def _fine_kernel(self) -> Kernel:
        """For the beams whose phase is too rough for the usual blocks."""
        model = make_model(self._sensor, self._settings, True, self._flaws)
        return Kernel(self._sensor, model, self._proposers, self._kept)

    def fit(self, channels: Channels, deadline: float) -> Fit:
        return self.report(self.measure(channels, deadline))

    def measure(self, channels: Channels, deadline: float = math.inf) -> NDArray[Any]:
        """The (beams, echoes) of `Result`."""
        measure = functools.partial(self._measure, deadline=deadline)
        results = measure(channels)
        see_past_baselines(self.model, channels, results, measure)
        return results

    def _measure(self, channels: Channels, deadline: float) -> NDArray[Any]:
        """If time may run out, strong echoes come first, and then the steadiest beams."""
        count, kernel, model = len(channels.iq), self._kernel, self.model
        results, rows = np.empty((count, model.max_echoes), RESULT), np.arange(count)
        began, must_end = time.monotonic(), bool(self._proposers.neighbours.lags)
        has_time = deadline - began >= _TIME_MARGIN * count * self._seconds_a_beam
        if must_end and (self._background or not has_time):
            self._run(kernel, channels, rows, results, -math.inf, must_end)
            rows, must_end = np.flatnonzero(results["is_unfinished"][:, 0]), False
            rows = rows[np.argsort(results["ripple"][rows, 0], kind="stable")]
        elif deadline < math.inf and not must_end:
            results[:] = no_echo(Status.SKIPPED)
        if self._run(kernel, channels, rows, results, deadline, must_end) and count:
            self._seconds_a_beam = (time.monotonic() - began) / count
        if self._may_refine and len(rows := np.flatnonzero(results["is_rough"][:, 0])):
            results[rows] = no_echo(Status.SKIPPED)
            self._run(self._fine_kernel, channels, rows, results, deadline, False)
        return results

    def report(self, results: NDArray[Any]) -> Fit:
        """Warn of what the results show, and give them the form of every method's."""
        if self.model.measured:
            for fault in sorted(set(results["fault"][:, 0].tolist()) - self._named_faults):
                self._named_faults.add(fault)
                warnings.warn(FAULT_MESSAGES[Fault(fault)], stacklevel=_CALLER)
        self._advice.note(results[:, 0])
        columns = results if self.model.max_echoes > 1 else results[:, 0]
        fit = Fit._make(columns[name].copy() for name in Fit._fields)
        fit = fit._replace(status=fit.status.astype(np.uint8))
        is_known = self.model.moving or self._settings.distance_only
        return fit if is_known else allow_for_any_speed(self.model, fit)

    def _run(
        self,
        kernel: Kernel,
        channels: Channels,
        rows: Rows,
        results: NDArray[Any],
        deadline: float,
        must_end: bool,
    ) -> bool:
        """Estimate some beams, and return whether all were searched.

        Past the deadline they are left as they are, or if they `must_end`, strong echoes are found.
        """
        share = len(rows) * kernel.model.samples // (_BATCHES_PER_THREAD * self._threads.count)
        is_short = math.isfinite(deadline) or (self._background and deadline > 0)
        longest = _TIMED_BATCH if is_short or kernel.model.measured else _LONGEST_BATCH
        size = max(1, min(max(share, _SHORTEST_BATCH), longest) // kernel.model.samples)
        batches = -(-len(rows) // size)
        numbers, late = iter(range(batches)), []

        def run() -> None:
            for k in numbers:
                batch = rows[k * len(rows) // batches : (k + 1) * len(rows) // batches]
                may_search = deadline > 0 and (deadline == math.inf or time.monotonic() < deadline)
                if not may_search:
                    late.append(k)
                if may_search or must_end:
                    self._estimate(kernel, channels, batch, may_search, results)

        self._threads.run(run, batches)
        return not late

    def _estimate(
        self,
        kernel: Kernel,
        channels: Channels,
        rows: Rows,
        may_search: bool,
        results: NDArray[Any],
    ) -> None:
        """Fill in the results of a batch."""
        if channels.reference is None:
            self._search(kernel, kernel.laser, channels, rows, may_search, results)
            return
        frequency, stretch, faults = measure_sweep(self._sensor, channels.reference[rows])
        # A sweep other than the config's would scale every range.
        is_read = stretch.any(axis=1) & (faults != Fault.WRONG_SPAN)
        results[rows[~is_read]] = no_echo(Status.UNUSABLE)
        if is_read.any():
            sweeps = frequency[is_read], stretch[is_read]
            delay = self._sensor.reference_delay * self._sensor.sample_rate
            laser = measured_laser(kernel.model, *sweeps, delay, self._kept)
            self._search(kernel, laser, channels, rows[is_read], may_search, results)
        results["fault"][rows, 0] = faults

    def _search(
        self,
        kernel: Kernel,
        laser: Laser,
        channels: Channels,
        rows: Rows,
        may_search: bool,
        results: NDArray[Any],
    ) -> None:
        late = ON_TIME if channels.late is None else channels.late
        # Strong echoes need only the background's waveforms taken out, which the kernel does.
        if self._background and may_search:
            cleaned, is_mirrored = self._background.remove(self._sensor, channels.iq[rows])
            source = make_source(as_pairs(cleaned), np.arange(len(rows)), rows, is_mirrored, late)
        else:
            source = make_source(channels.iq, rows, late=late)
        kernel.run(laser, self._receivers[not may_search], source, may_search, results)
