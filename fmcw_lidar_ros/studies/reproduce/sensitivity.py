"""The SNR that each receiver needs on a flawless bench, for sensors like those in use."""

import math

import numpy as np

from fmcw_lidar_ros.sensor.sensor import SPEED_OF_LIGHT, Sensor
from fmcw_lidar_ros.studies.reproduce.bench import Bench

SHARE_FOUND = 0.95
HIGHEST_SNR_DB = 20
_LOWEST_BEAM_DB = 12  # The SNR of a whole beam at which the climb starts: too weak for anyone.
_BATCH = 8
_TARGETS = (0.1, 0.95)  # Shares of the gate.


def gated(sensor: Sensor, max_range: float) -> Bench:
    """A flawless bench whose targets lie within a gate of `max_range` metres."""
    near, far = (share * max_range for share in _TARGETS)
    return Bench(sensor, ranges=(near, far), max_range=max_range)


def random_bench(seed: int) -> Bench:
    """A triangular sensor within the figures of public benches, and a gate that suits an FFT."""
    rng = np.random.default_rng(seed)
    # Bandwidth, chirp duration, samples a beam and linewidth.
    limits = np.log([(2e9, 100e9), (2.5e-6, 520e-6), (4000, 100_000), (1e4, 2e7)])
    bandwidth, duration, samples, linewidth = np.exp(rng.uniform(*limits.T)).tolist()
    rate = 200 * round(samples / 200) / (2 * duration)  # Round lengths keep the FFTs quick.
    sensor = Sensor(
        "triangular", bandwidth, duration, rate, linewidth=linewidth, real_valued=seed % 2 == 1
    )
    nyquist, coherence = rate / 2 * duration / bandwidth, 1 / (2 * math.pi * linewidth)
    delay = min(rng.uniform(0.2, 0.8) * nyquist, coherence, duration / 10)
    return gated(sensor, SPEED_OF_LIGHT * delay / 2)


def needed_snr(bench: Bench, beams: int, rng: np.random.Generator) -> dict[str, dict[str, float]]:
    """Climb by 1 dB until each receiver finds 95% of the beams. NaN if it never does.

    Each step takes up to `beams`, and ends as soon as too many are missed. For each receiver, the
    result has `snr_db`, and the share of all beams on the way that were `wrong`.
    """
    climbing = bench.receivers(rng)
    wrong: dict[str, list[bool]] = {name: [] for name in climbing}
    needed = dict.fromkeys(climbing, math.nan)
    lowest = round(_LOWEST_BEAM_DB - 10 * math.log10(bench.sensor.samples_per_beam))
    for snr_db in range(lowest, HIGHEST_SNR_DB + 1):
        spare = dict.fromkeys(climbing, round((1 - SHARE_FOUND) * beams))
        for first in range(0, beams, _BATCH):
            if not spare:
                break
            batch = bench.beams(min(_BATCH, beams - first), snr_db, rng)
            for name in spare:
                verdicts = bench.judge(climbing[name], batch)
                spare[name] -= int(np.count_nonzero(~verdicts.right))
                wrong[name] += verdicts.wrong.tolist()
            spare = {name: misses for name, misses in spare.items() if misses >= 0}
        for name in spare:
            needed[name] = snr_db
            del climbing[name]
    return {name: {"snr_db": needed[name], "wrong": float(np.mean(wrong[name]))} for name in needed}
