"""One thread's tables and scratch memory, so that no beam allocates.

Every function of the kernel takes `work`: one record with the `Scales`, the state of the beam in
hand, and the address of each row. A call then passes one word, which keeps it and the compile fast.
"""

import math
from typing import Any

import numpy as np

from fmcw_lidar_ros.compiled.fft import REPEATED, TRANSFORM, transform_rows
from fmcw_lidar_ros.compiled.simd import LANES, Singles, aligned, padded
from fmcw_lidar_ros.compiled.vector_math import TILE
from fmcw_lidar_ros.estimation.iff import constants as c
from fmcw_lidar_ros.estimation.iff.laser import Laser
from fmcw_lidar_ros.estimation.iff.scales import Scales, Spans
from fmcw_lidar_ros.estimation.method import MAX_ECHOES
from fmcw_lidar_ros.sensor.sweeps import Floats

Record = Any
Work = Any

# Where a real echo's phase is removed, its mirror image remains: `MIRROR` is that for an amplitude
# of 1. `SLOPE` is the phase's derivative by the delay.
SUM_REAL, SUM_IMAG, USED, SLOPE, TIME, MIRROR_REAL, MIRROR_IMAG = range(7)
"""The rows of `blocks` and `spans`, `width` apart. In `spans`, slope and time are sums too."""
SMOOTH, ACROSS, BLOCK_WEIGHT, POWER, AROUND = range(5)
"""The rows of `block_fit`: a smooth phase, a block's part across it, the weight of their sum,
and the echo's power and the samples in a long window around it."""
LOW, HIGH, WEIGHT, STEP_SLOPE, STEP_TIME, STEP_BEAT, STEP_PHASE, JOINED = range(8)
"""The rows of `segments`, which lie `max_segments` apart. A step leads to the next segment."""

_MAX_LEVELS = 2 * LANES
# The noise of two segments is correlated over the delay: at most a period, of 32 segments.
MAX_BAND = 48
BEATS = 16
_MAX_CARRIERS = 1 << 18  # Samples of the anchors' phasors that are kept: 2 MB.


def _fields(kind: Any, names: str) -> list[tuple[str, Any]]:
    return [(name, kind) for name in names.split()]


_CANDIDATE = np.dtype(_fields("f8", "height delay doppler"))
_MATCH = np.dtype(
    _fields("f8", "delay doppler energy freedom rank ripple fills_turns")
    + _fields(("f8", _MAX_LEVELS), "energies spans")
    + _fields(("f4", _MAX_LEVELS), "scores")
    + _fields(("f8", BEATS), "beats")
)
# After the matches in the range gate and outside it come the one in hand, and one tried against it.
CHOSEN, TRIAL = 2 * c.MAX_CANDIDATES, 2 * c.MAX_CANDIDATES + 1
# Its `number` is four times its steps from the match, plus the number of its beats' signs.
_ALIAS = np.dtype(
    _fields("f8", "score short_score share delay doppler") + _fields("i8", "number slowest")
)
_ECHO = np.dtype(
    _fields("f8", "delay doppler window power delay_std doppler_std snr amplitude")
    + _fields(("f8", BEATS), "beats")
    + _fields("?", "ambiguous distortion absorbed"),
    align=True,
)
_TRADED = 2  # Room for the echoes that a trade of chirps would give.

_STATE = [
    ("origin", "i8"),  # The index of sample 0 in the laser's rows.
    ("masked", "i8"),  # An echo may lose samples where the laser's phase is unknown.
    ("whitened", "i8"),  # A background has made the noise white.
    ("mirrored", "i8"),  # It has also given each echo in this beam a mirror image.
    ("trigger", "f8"),  # The samples by which this beam started later than the config says.
    ("hint", "f8"),  # The delay at which the strongest echo probably lies, or NaN.
    ("unit", "f8"),  # The amplitude of the input that became 1, or 0 if the beam is unusable.
    # The beam: samples that are kept, its first power, and the energy and ripple of what is left.
    *_fields("f8", "kept power residual ripple"),
    # What `products` and `blocks` hold, and the energy of their samples.
    *_fields("f8", "dechirped_delay dechirped_doppler energy"),
    *_fields("i8", "length count"),  # Of `blocks`.
    *_fields("i8", "break_count span_count candidate_count match_count alias_count echo_count"),
    ("is_ambiguous", "i8"),  # The chosen match has an alias that is as good.
    ("leaking", "i8"),  # The known echo of which a match was a sideband, or -1.
    ("retries", "i8"),  # How often one was subtracted more closely.
    ("has_signal", "i8"),  # Whatever the search finds, the beam is not empty.
    ("is_lone", "i8"),  # The one echo was left in the beam.
    # Of the aliases in hand: the highest score in spans of `alias_level`, and the least speed.
    *_fields("f8", "best_short_score slowest"),
    ("max_carriers", "i8"),  # Anchors in the gate whose phasors have room in `carriers`.
    *_fields("i8", "window_count levels pieces stride width sample_width max_segments"),
    *_fields(("f8", _MAX_LEVELS), "lengths thresholds"),
    ("transform", TRANSFORM),
    ("candidates", _CANDIDATE, c.MAX_CANDIDATES + 1),
    ("matches", _MATCH, TRIAL + 1),
    ("aliases", _ALIAS, c.MAX_ALIASES),
    ("echoes", _ECHO, MAX_ECHOES + c.EXTRA_COMPONENTS + _TRADED),
]


class Workspace:
    """Owns the rows whose addresses the one entry of `record` holds."""

    def __init__(
        self, scales: Scales, spans: Spans, laser: Laser, kept: Floats, whitened: bool
    ) -> None:
        samples = math.ceil(scales.samples / TILE) * TILE + 5 * LANES
        windows = math.ceil(scales.samples / scales.window)
        if not scales.by_chirp:
            samples = max(samples, padded(windows) * scales.window)
        sizes = {
            "sample_width": samples,
            "width": padded(max(scales.samples // 2, spans.stride * len(spans.pieces))) + 9 * LANES,
            # Each break in the phase starts a segment. A beam with more of them is fitted in part.
            "max_segments": padded(
                scales.samples // scales.segment + 256 + 4 * scales.samples // 32
            ),
            "max_carriers": min(
                math.ceil((scales.far - scales.first) / scales.anchor_spacing) + 2,
                0 if scales.reference_delay else _MAX_CARRIERS // samples,
            ),
            "window_count": windows,
            "levels": len(spans.lengths),
            "pieces": len(spans.pieces) - 1,
            "stride": spans.stride,
            "origin": laser.origin,
            "whitened": whitened,
        }
        self._rows = _rows(scales, len(laser.phase), sizes)
        self._rows["unblanked"][: scales.samples] = kept
        self._rows["piece_starts"] = aligned(len(spans.pieces), spans.pieces)
        self._transform = transform_rows(scales.bins, 1 if scales.by_chirp else LANES)

        kinds = [(name, np.dtype(kind)) for name, kind in Scales.__annotations__.items()]
        addresses = [(name, "i8") for name in self._rows]
        self.record = np.zeros(1, np.dtype([*kinds, *addresses, *_STATE], align=True))
        for name, value in (scales._asdict() | sizes).items():
            self.record[name] = value
        for name, values in (("lengths", spans.lengths), ("thresholds", spans.thresholds)):
            self.record[name][0, : len(values)] = values
        self.record["transform"]["bins"] = scales.bins
        for record, rows in (
            (self.record, self._rows),
            (self.record["transform"], self._transform),
        ):
            for name, row in rows.items():
                record[name] = row.ctypes.data
        self.set_laser(laser)

    def set_laser(self, laser: Laser) -> None:
        rows, size = self._rows, len(laser.phase)
        rows["laser_phase"][:size] = laser.phase - np.rint(laser.phase)
        rows["laser_frequency"][:size] = laser.frequency
        rows["laser_stretch"][:size] = laser.stretch
        rows["laser_bend"][1:size] = laser.frequency[1:] - (laser.phase[1:] - laser.phase[:-1])
        count = len(laser.breaks)
        rows["breaks"][:count], rows["breaks"][count] = laser.breaks, self.record["samples"][0]
        self.record["break_count"] = count + 1
        self.record["masked"] = (laser.stretch != 1).any()


def _rows(scales: Scales, laser: int, sizes: dict[str, int]) -> dict[str, Singles]:
    samples, width = sizes["sample_width"], sizes["width"]
    windows = padded(sizes["window_count"])
    slots = sizes["max_carriers"] + 1
    counts = {
        "laser_phase laser_frequency laser_bend laser_stretch": padded(laser),
        # The beam less its known echoes, and the samples that blanking, then cleaning, leave.
        "real_part imag_part unblanked kept_part": samples,
        # One echo's phase, another's, the samples that count for it, and where the phase may jump.
        "phase other_phase used breaks": samples,
        # The beam less that phase; then its mirror image. Real parts, then imaginary.
        "products mirror_products": 2 * samples,
        # The beam, and a carrier in the making, for the transforms of short windows.
        "windows new_carrier": 2 * samples,
        "waves": 2 * samples * (scales.max_echoes + c.EXTRA_COMPONENTS + _TRADED),
        "blocks spans": (MIRROR_IMAG + 1) * width,
        # By block: an echo's amplitude, and the moving sums that give it.
        "amplitudes": 2 * width,
        "moving": (MIRROR_IMAG + 1) * width,
        "block_fit": (AROUND + 1) * width,
        "running_totals": 2 * width,
        # By anchor: cosines, sines, and how the beat in each window grows with the delay.
        "carriers": 2 * samples * slots,
        "window_rates": 2 * windows * slots,
        "carrier_used": slots,
        "spectra": 4 * scales.bins if scales.by_chirp else windows * (scales.bins + REPEATED) // 2,
        "shifts": windows,
        "heights": padded(scales.tracks) + 5 * LANES,
        "track_sums": scales.bins + 4 * LANES,
        "segments": (JOINED + 1) * sizes["max_segments"],
        "covariance step_covariance": (MAX_BAND + LANES) * sizes["max_segments"],
        "factor": (MAX_BAND + 9) * LANES * sizes["max_segments"],
        "models": 7 * LANES,
        # By how long it lasts: the energy of the beat before the turns, and of that after them.
        "ending_beat starting_beat": 2 * samples,
        "falling_peaks": 2 * c.PEAKS_PER_CHIRP,
    }
    return {name: aligned(count) for names, count in counts.items() for name in names.split()}
