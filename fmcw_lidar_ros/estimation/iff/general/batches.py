"""Feed beams, and the sweep that each one's reference shows, to the kernel."""

import math
import queue
import time
import warnings
from typing import Any

import numba
import numpy as np
from numpy.typing import NDArray

from fmcw_lidar_ros.estimation.background import Background
from fmcw_lidar_ros.estimation.iff.beam_array import BeamArray, beam_array
from fmcw_lidar_ros.estimation.iff.constants import FEW_ANCHORS
from fmcw_lidar_ros.estimation.iff.general import beams
from fmcw_lidar_ros.estimation.iff.general import results as column
from fmcw_lidar_ros.estimation.iff.general.workspace import Workspace
from fmcw_lidar_ros.estimation.iff.laser import measured_laser, nominal_laser
from fmcw_lidar_ros.estimation.iff.limits import alias_advice, allow_for_any_speed, warn_of_limits
from fmcw_lidar_ros.estimation.iff.scales import make_scales
from fmcw_lidar_ros.estimation.iff.threads import Threads
from fmcw_lidar_ros.estimation.measured_sweep import (
    FAULT_MESSAGES,
    Fault,
    check_reference,
    measure_sweep,
)
from fmcw_lidar_ros.estimation.method import Channels, EstimatorSettings, Fit
from fmcw_lidar_ros.estimation.samples import as_pairs
from fmcw_lidar_ros.estimation.status import Status
from fmcw_lidar_ros.sensor.sensor import Sensor, kept_samples
from fmcw_lidar_ros.sensor.sweeps import Floats

# Samples between two looks at the clock: a millisecond or two. With no deadline a batch is longer,
# since each return to Python costs as much as a few beams, but leaves each thread several.
_TIMED_BATCH, _LONGEST_BATCH, _LEAST_BATCHES = 32_000, 512_000, 8
# Of the valid beams. A few are ambiguous on any sensor, where two echoes share a beat.
_MANY_AMBIGUOUS = 0.2
# Beams, and a share of all that were searched. Fewer may be chance, or false alarms.
_FEW_BEAMS, _FEW_SHARE = 4, 0.02


class General:
    def __init__(
        self,
        sensor: Sensor,
        settings: EstimatorSettings,
        background: Background | None,
        threads: Threads,
    ) -> None:
        if sensor.reference_delay:
            check_reference(sensor)
        self._sensor, self._background, self._threads = sensor, background, threads
        self._scales, self._spans = make_scales(sensor, settings)
        warn_of_limits(sensor, settings, self._scales)
        anchors = (self._scales.far - self._scales.first) / self._scales.anchor_spacing
        self.takes_hints = bool(self._scales.by_chirp and anchors > FEW_ANCHORS)
        self._any_speed = self._scales.still and not settings.distance_only
        self._advice = alias_advice(sensor, self._scales)
        self._seen = np.zeros(len(Status), np.intp)
        self._kept = kept_samples(sensor, self._scales.samples)
        self._laser = nominal_laser(sensor, self._scales, self._kept)
        self._idle: queue.SimpleQueue[Workspace] = queue.SimpleQueue()
        self._named: set[int] = set()
        # Ready before data comes. Called directly, it spares Numba a look at each type.
        space = self._workspace()
        no_beams = beam_array(np.zeros((0, 1, 2), np.int16)), np.arange(0), np.zeros(0, bool)
        arguments = space.record, *no_beams, np.zeros(0), np.zeros((0, 1, 1))
        dispatcher: Any = beams.estimate_beams
        self._kernel = dispatcher.compile(tuple(map(numba.typeof, arguments)))
        self._idle.put(space)

    def fit(
        self,
        channels: Channels,
        which: NDArray[np.intp],
        deadline: float,
        hints: Floats | None = None,
        advise: bool = True,
    ) -> tuple[Fit, NDArray[np.bool_]]:
        """The echoes of some beams, in this order, and whether each has one outside the gate.

        `hints` has a delay for each, in samples, at which its strongest echo probably lies; or NaN.
        """
        hinted = np.full(len(which), np.nan) if hints is None or not self.takes_hints else hints
        count = len(which)
        batch = self._batch_size(count, deadline)
        results = np.full((count, self._scales.max_echoes, column.FAR_ECHO + 1), np.nan)
        results[..., column.STATUS :] = Status.SKIPPED, 0, 0
        faults = np.zeros(count, np.uint8)
        source = None if self._background else beam_array(channels.iq)
        starts = iter(range(0, count, batch))

        def run() -> None:
            space = self._workspace()
            for start in starts:
                if start and time.monotonic() >= deadline:
                    break
                rows = slice(start, start + batch)
                faults[rows] = self._estimate(
                    space, channels, source, which[rows], hinted[rows], results[rows]
                )
            self._idle.put(space)

        self._threads.run(run, -(-count // batch))
        for fault in set(faults[faults != Fault.NONE].tolist()) - self._named:
            self._named.add(fault)
            warnings.warn(FAULT_MESSAGES[Fault(fault)], stacklevel=5)
        rate, columns = self._sensor.sample_rate, results.transpose(2, 0, 1)
        fit = Fit(
            delay=columns[column.DELAY] / rate,
            doppler=columns[column.DOPPLER] * rate,
            delay_std=columns[column.DELAY_STD] / rate,
            doppler_std=columns[column.DOPPLER_STD] * rate,
            snr=columns[column.SNR].copy(),
            amplitude=columns[column.AMPLITUDE].copy(),
            status=columns[column.STATUS].astype(np.uint8),
            near_echo=columns[column.NEAR_ECHO] > 0,
        )
        if advise and self._advice:
            self._advise(fit.status[:, 0], fit.delay[:, 0])
        if self._any_speed:
            fit = allow_for_any_speed(self._sensor, self._scales, fit)
        return fit, results[:, 0, column.NEAR_ECHO :].sum(axis=1) > 0

    def _batch_size(self, count: int, deadline: float) -> int:
        share = count * self._scales.samples // (_LEAST_BATCHES * self._threads.count)
        samples = min(share, _LONGEST_BATCH) if deadline == math.inf else 0
        return max(1, max(samples, _TIMED_BATCH) // self._scales.samples)

    def _advise(self, status: NDArray[np.uint8], delay: Floats) -> None:
        """Say once which gate would settle the aliases. No gate helps a beam without a match."""
        is_open = (status == Status.SKIPPED) | (status == Status.UNUSABLE)
        matched = np.where(np.isnan(delay), Status.EMPTY, status)[~is_open]
        seen = self._seen = self._seen + np.bincount(matched, minlength=len(Status))
        few = max(_FEW_BEAMS, _FEW_SHARE * seen.sum(), _MANY_AMBIGUOUS * seen[Status.VALID])
        if seen[Status.AMBIGUOUS] > few:
            warnings.warn(self._advice, stacklevel=6)
            self._advice = ""

    def _estimate(
        self,
        space: Workspace,
        channels: Channels,
        source: BeamArray | None,
        which: NDArray[np.intp],
        hints: Floats,
        results: Floats,
    ) -> Any:
        """Fill the results of some beams, and return the faults of their references."""
        places, mirrored = which, np.zeros(len(which), bool)
        if self._background:
            cleaned, mirrored = self._background.remove(self._sensor, channels.iq[which])
            source, places = beam_array(as_pairs(cleaned)), np.arange(len(which))
        if channels.reference is None:
            self._kernel(space.record, source, places, mirrored, hints, results)
            return Fault.NONE
        sweep = measure_sweep(self._sensor, channels.reference[which])
        for beam, (frequency, stretch) in enumerate(zip(*sweep[:2], strict=True)):
            # A sweep other than the config's would scale every range.
            if not stretch.any() or int(sweep.faults[beam]) == Fault.WRONG_SPAN:
                results[beam, :, column.STATUS] = Status.UNUSABLE
                continue
            space.set_laser(measured_laser(self._scales, frequency, stretch, self._kept))
            one = slice(beam, beam + 1)
            self._kernel(space.record, source, places[one], mirrored[one], hints[one], results[one])
        return sweep.faults

    def _workspace(self) -> Workspace:
        try:
            return self._idle.get_nowait()
        except queue.Empty:
            return Workspace(
                self._scales, self._spans, self._laser, self._kept, bool(self._background)
            )
