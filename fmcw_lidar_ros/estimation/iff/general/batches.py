"""Feed beams, and the sweep that each one's reference shows, to the kernel."""

import queue
import time
import warnings
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fmcw_lidar_ros.estimation.iff.general import beams
from fmcw_lidar_ros.estimation.iff.general.workspace import Room, Work, make_workspace, set_laser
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
from fmcw_lidar_ros.estimation.status import Status
from fmcw_lidar_ros.sensor.sensor import Sensor, kept_samples
from fmcw_lidar_ros.sensor.sweeps import Floats

# Samples between two looks at the clock, and for a Ctrl-C: a few milliseconds.
_BATCH_SAMPLES = 12_000
# Of the valid beams. A few are ambiguous on any sensor, where two echoes share a beat.
_MANY_AMBIGUOUS = 0.2


class General:
    def __init__(
        self, sensor: Sensor, settings: EstimatorSettings, threads: Threads, alone: bool
    ) -> None:
        """`alone` if it takes every beam, and not just those that the shortcut passes on."""
        if sensor.reference_delay:
            check_reference(sensor)
        self._sensor, self._threads = sensor, threads
        self._scales, self._spans = make_scales(sensor, settings)
        if alone:
            warn_of_limits(sensor, settings, self._scales)
        self._any_speed = self._scales.still and not settings.distance_only
        self._advice = alias_advice(sensor, self._scales) if alone else ""
        self._kept = kept_samples(sensor, self._scales.samples)
        self._laser = nominal_laser(sensor, self._scales, self._kept)
        self._idle: queue.SimpleQueue[tuple[Work, Room]] = queue.SimpleQueue()
        self._named: set[int] = {Fault.NONE}
        # Compiled before data comes.
        space = self._workspace()
        beams.estimate_beams(*space, np.zeros((0, 1, 1), np.float32), np.zeros((0, 1, 1)))
        self._idle.put(space)

    def fit(self, channels: Channels, deadline: float) -> tuple[Fit, NDArray[np.bool_]]:
        """Each beam's echoes, and whether it has one outside the range gate."""
        count, batch = len(channels.iq), max(1, _BATCH_SAMPLES // self._scales.samples)
        results = np.full((count, self._scales.max_echoes, beams.FAR_ECHO + 1), np.nan)
        results[..., beams.STATUS :] = Status.SKIPPED, 0, 0
        faults = np.zeros(count, np.uint8)
        starts = iter(range(0, count, batch))

        def run() -> None:
            space = self._workspace()
            for start in starts:
                if start and time.monotonic() >= deadline:
                    break
                rows = slice(start, start + batch)
                faults[rows] = self._estimate(space, channels, rows, results[rows])
            self._idle.put(space)

        self._threads.run(run, -(-count // batch))
        for fault in set(np.unique(faults).tolist()) - self._named:
            self._named.add(fault)
            warnings.warn(FAULT_MESSAGES[Fault(fault)], stacklevel=5)
        rate, columns = self._sensor.sample_rate, results.transpose(2, 0, 1)
        fit = Fit(
            delay=columns[beams.DELAY] / rate,
            doppler=columns[beams.DOPPLER] * rate,
            delay_std=columns[beams.DELAY_STD] / rate,
            doppler_std=columns[beams.DOPPLER_STD] * rate,
            snr=columns[beams.SNR].copy(),
            amplitude=columns[beams.AMPLITUDE].copy(),
            status=columns[beams.STATUS].astype(np.uint8),
            near_echo=columns[beams.NEAR_ECHO] > 0,
        )
        self._advise(fit.status[:, 0])
        if self._any_speed:
            fit = allow_for_any_speed(self._sensor, self._scales, fit)
        return fit, results[:, 0, beams.NEAR_ECHO :].sum(axis=1) > 0

    def _advise(self, status: NDArray[np.uint8]) -> None:
        ambiguous, valid = (np.count_nonzero(status == s) for s in (Status.AMBIGUOUS, Status.VALID))
        if self._advice and ambiguous > _MANY_AMBIGUOUS * valid:
            warnings.warn(self._advice, stacklevel=6)
            self._advice = ""

    def _estimate(
        self, space: tuple[Work, Room], channels: Channels, rows: slice, results: Floats
    ) -> Any:
        """Fill the results of some beams, and return the faults of their references."""
        with np.errstate(over="ignore", invalid="ignore"):
            samples = np.array(np.atleast_3d(channels.iq[rows]), np.float32, order="C")
        if channels.reference is None:
            beams.estimate_beams(*space, samples, results)
            return Fault.NONE
        sweep = measure_sweep(self._sensor, channels.reference[rows])
        for beam, (frequency, stretch) in enumerate(zip(*sweep[:2], strict=True)):
            # A sweep other than the config's would scale every range.
            if not stretch.any() or sweep.faults[beam] == Fault.WRONG_SPAN:
                results[beam, :, beams.STATUS] = Status.UNUSABLE
                continue
            set_laser(space[0], measured_laser(self._scales, frequency, stretch, self._kept))
            beams.estimate_beams(*space, samples[beam : beam + 1], results[beam : beam + 1])
        return sweep.faults

    def _workspace(self) -> tuple[Work, Room]:
        try:
            return self._idle.get_nowait()
        except queue.Empty:
            return make_workspace(self._scales, self._spans, self._laser, self._kept)
