"""IFF in plain NumPy, one beam at a time. The kernel in `general/` is tested against it.

    clean -> search -> choose the alias -> subtract -> again -> fit

An echo with delay d and Doppler shift f has the phase p(n) - p(n - d) + f n, where p is the
laser's phase: the nominal one, or the one that a reference channel measured in this beam.
docs/algorithm.md gives the reason for each step. What only saves the kernel time is left out here,
and so is all that a background adds.
"""

import dataclasses
import itertools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import cholesky, solve_triangular

from fmcw_lidar_ros.estimation.iff import constants as c
from fmcw_lidar_ros.estimation.iff import speckle
from fmcw_lidar_ros.estimation.iff.laser import Laser
from fmcw_lidar_ros.estimation.iff.scales import Scales, Spans
from fmcw_lidar_ros.estimation.phases import wrap
from fmcw_lidar_ros.sensor.sweeps import Floats

Samples = NDArray[Any]


class Blocks(NamedTuple):
    """A beam with one echo's phase removed, summed in short blocks."""

    sums: Samples
    mirror: Samples
    """What a real echo's mirror image adds to each sum, for an amplitude of 1."""
    used: Floats
    slope: Floats
    """The derivative of the phase by the delay."""
    time: Floats
    beat: Floats
    group: NDArray[np.intp]
    """The phase is continuous only among neighbours of one group."""
    energy: float
    length: int


class Match(NamedTuple):
    delay: float
    doppler: float
    energies: Floats
    """In the spans of each level."""
    spans: Floats
    """How many of them hold samples."""
    energy: float
    """Of the whole beam."""
    freedom: float
    """Its complex degrees of freedom."""


class Alias(NamedTuple):
    score: float
    share: float
    """Of the beam's energy."""
    delay: float
    doppler: float
    slowest: bool
    sign: int


@dataclasses.dataclass
class Echo:
    delay: float
    doppler: float
    window: float
    """Its amplitude and phase are smoothed over this many samples to be subtracted."""
    ambiguous: bool = False
    distortion: bool = False
    power: float = 0.0
    wave: Any = 0.0


class Result(NamedTuple):
    delay: float
    doppler: float
    delay_std: float
    doppler_std: float
    snr: float
    amplitude: float
    ambiguous: bool


class Beam:
    def __init__(
        self, scales: Scales, spans: Spans, laser: Laser, samples: Samples, kept: Floats
    ) -> None:
        """`kept` is 0 for each sample that is blanked."""
        self.scales, self.spans, self.laser, self.kept = scales, spans, laser, kept
        self.time = np.arange(scales.samples, dtype=np.float64)
        self.residual = samples * kept
        self.echoes: list[Echo] = []
        self.retries = 0
        self.trigger_shift = 0

    def estimate(self) -> list[Result]:
        """Every echo that was found, inside the range gate or not, strongest first."""
        self.clean()
        most = self.scales.max_echoes + c.EXTRA_COMPONENTS
        while len(self.echoes) < most and self.take_next_echo():
            pass
        if len(self.echoes) > 1:
            self.settle(self.echoes)
            self.pair_chirps()
        results = [
            self.fit(echo) for echo in self.echoes if not (echo.distortion or self.is_spent(echo))
        ]
        return sorted(results, key=lambda result: -result.amplitude)

    # Clean.

    def clean(self) -> None:
        """Leave out wild samples, and remove the receiver's offset."""
        self.remove_offset()
        for _ in range(c.WILD_ROUNDS):
            power = np.abs(self.residual) ** 2
            self.kept = self.kept * (power <= c.WILD_POWER * power.sum() / self.kept.sum())
            self.residual = self.residual * self.kept
            self.remove_offset()

    def remove_offset(self) -> bool:
        """A slow beat has a mean too, so this follows each subtraction. True if beyond noise."""
        mean = self.residual.sum() / self.kept.sum()
        self.residual = self.residual - self.kept * mean
        return bool(abs(mean * self.kept.sum()) ** 2 > np.sum(np.abs(self.residual) ** 2))

    # The model of one echo.

    def phase(self, delay: float, doppler: float) -> tuple[Floats, Floats]:
        """An echo's phase, and which samples count."""
        laser, whole = self.laser, math.floor(delay)
        now = laser.origin + self.trigger_shift + np.arange(self.scales.samples)
        late, part = now - whole, delay - whole
        # A parabola between two samples, with the laser's frequency at the later one.
        bend = laser.phase[late - 1] - laser.phase[late] + laser.frequency[late]
        echo = laser.phase[late] - part * (laser.frequency[late] - part * bend)
        phase = laser.phase[now] - echo + (doppler + self.scales.offset) * self.time
        same = (laser.stretch[now] == laser.stretch[late - 1]) & (laser.stretch[now] > 0)
        return phase, self.kept * same

    def frequency(self, time: Floats) -> Floats:
        table = self.laser.frequency
        return np.interp(time + self.laser.origin, np.arange(len(table)), table)

    def dechirp(self, delay: float, doppler: float, block: int = 0) -> Blocks:
        delay = self.fold(delay)
        return self.sum_blocks(*self.phase(delay, doppler), delay, block or self.scales.block)

    def sum_blocks(self, phase: Floats, used: Floats, delay: float, block: int) -> Blocks:
        carrier = np.exp(-2j * np.pi * phase) * used
        starts = np.arange(0, self.scales.samples, block)
        middle = self.time[starts] + (block - 1) / 2
        count = np.add.reduceat(used, starts)
        # The middle of a block that is cut short may lie on another ramp.
        slope = np.add.reduceat(self.frequency(self.time - delay) * used, starts) / (count + 1e-9)
        slope = np.where(count < block, slope, self.frequency(middle - delay))
        return Blocks(
            np.add.reduceat(self.residual * carrier, starts),
            np.add.reduceat(carrier**2, starts) * self.scales.real,
            count,
            slope,
            middle,
            self.frequency(np.floor(middle)) - slope,
            np.searchsorted(self.laser.breaks, starts, "right"),
            float(np.sum(np.abs(self.residual) ** 2 * used)),
            block,
        )

    def in_spans(self, values: Samples, level: int) -> Samples:
        """An even number of them, so that they pair up. Some may be empty."""
        numbers = self.spans.numbers(level)
        sums = np.zeros(numbers[-1] // 2 * 2 + 2, values.dtype)
        np.add.at(sums, numbers, values)
        return sums

    def span_energies(self, blocks: Blocks, level: int) -> Floats:
        return self.energies(*(self.in_spans(values, level) for values in blocks[:3]))

    def energies(self, sums: Samples, mirror: Samples, used: Floats) -> Floats:
        """What an echo with a free amplitude and phase explains of each sum that has samples."""
        energy = (_amplitude(sums, mirror, used, c.SPAN_RIDGE).conj() * sums).real
        return np.asarray(energy[used > 0] * (1 + self.scales.real))

    def refine(self, delay: float, doppler: float, first: int, last: int = 0) -> Match:
        """Climb to the peak of the energy in spans, from level `first` up to at most `last`.

        Each level steps to where the two halves of each span agree in phase.
        """
        s, delay, best, highest = self.scales, self.fold(delay), 0.0, 0.0
        start = blocks = self.dechirp(delay, doppler)
        curvature, gradient, moved = np.zeros((2, 2)), np.zeros(2), np.zeros(2)
        kept = moved
        for level in range(max(first - 1, 1), (last or len(self.spans.lengths) - 1) + 1):
            used = self.in_spans(blocks.used, level - 1) + 1e-9
            early, late = self.in_spans(blocks.sums, level - 1).reshape(-1, 2).T
            weights = np.abs(early * late) / (used[::2] + used[1::2])
            means = [self.in_spans(v * blocks.used, level - 1) / used for v in blocks[3:5]]
            steps = np.diff(means)[:, ::2] * [[1], [not s.still]]
            curvature += (steps * weights) @ steps.T
            gradient += (steps * weights) @ np.angle(late * early.conj()) / (2 * np.pi)
            if level < first:
                continue
            least = c.STEP_RIDGE * weights.sum() * min(self.spans.lengths[level], s.chirp) ** 2
            ridge = np.diag([s.rate**2, 1]) * (least + 1e-30)
            if weights.any():  # An echo may be so late that no sample of a measured sweep counts.
                moved = moved + np.linalg.solve(curvature + ridge, gradient)
            gradient = np.zeros(2)
            blocks = _rotated(start, moved)
            score = _score(self.match(delay, doppler, blocks), level)
            if level <= s.line_level or score > highest:
                kept, highest = moved, score
            best = max(best, score)
            if score < c.COHERENCE_LOST * best and level >= s.line_level:
                break
        return self.match(delay + kept[0], wrap(doppler + kept[1]), _rotated(start, kept))

    def measure(self, delay: float, doppler: float) -> Match:
        return self.match(self.fold(delay), doppler, self.dechirp(delay, doppler))

    def match(self, delay: float, doppler: float, blocks: Blocks) -> Match:
        levels = [self.span_energies(blocks, level) for level in range(len(self.spans.lengths))]
        energies, spans = np.array([(each.sum(), len(each)) for each in levels]).T
        freedom = blocks.used.sum() / (1 + self.scales.real)
        return Match(delay, doppler, energies, spans, blocks.energy, freedom)

    def fold(self, delay: float) -> float:
        """The same delay within those that are searched, or else the nearest of them."""
        s = self.scales
        if s.last - s.first >= s.period:
            delay = (delay - s.first + s.guard) % s.period + s.first - s.guard
        return min(max(delay, s.first - s.guard), s.last + s.guard)

    def best_level(self, match: Match, lowest: int = 0) -> int:
        return max(range(lowest, len(match.spans)), key=lambda level: _score(match, level))

    def gate_start(self) -> float:
        """A target at the window is measured a little behind it half the time."""
        s = self.scales
        return s.near - s.guard * (s.near <= max(s.first, 0.0))

    def in_gate(self, delay: float) -> bool:
        return self.gate_start() <= self.fold(delay) <= self.scales.far

    # Search.

    def take_next_echo(self) -> bool:
        """Subtract the best new echo, or else a known one more closely. False if all is found."""
        s, floor = self.scales, self.least_energy()
        if np.sum(np.abs(self.residual) ** 2) <= floor:
            return False
        matches = self.follow_up(self.candidates(s.first, s.far), floor)
        if s.far < s.last and self.may_hide_outside(matches):
            matches += self.follow_up(self.candidates(s.far, s.last), floor)
        matches.sort(key=self.rank, reverse=True)
        leaking = None
        for match in matches:
            faint = self.margin(match, self.noise_around(match)) < c.PROMISING
            if self.echoes and faint and not self.is_broad(match):
                continue
            best, ambiguous = self.choose_alias(match)
            if carrier := self.carrier_of(best):
                leaking = leaking or carrier
            elif self.is_broad(best) or self.is_detected(best):
                self.take(best, ambiguous, matches)
                return self.may_hold_more(matches)
        # Phase noise of a known echo may be all that the search saw.
        loose = [e for e in self.echoes if e.window >= self.line()]
        strongest = max(loose, key=lambda echo: echo.power, default=None)
        leaking = leaking or (strongest if matches else None)
        if leaking is None or self.retries == c.MAX_RETRIES:
            return False
        self.retries += 1
        self.subtract_closer(leaking)
        return True

    def may_hold_more(self, matches: list[Match]) -> bool:
        """With enough echoes, search again only if another match has outlasted the subtraction."""
        floor, line = self.least_energy(), self.scales.line_level
        left = (self.measure(m.delay, m.doppler) for m in matches)
        return not floor or any(_excess(match, line) > floor for match in left)

    def may_hide_outside(self, matches: list[Match]) -> bool:
        """Whether what shows in the gate may be a trace of a stronger echo outside it."""
        s, best = self.scales, max(matches, key=self.rank, default=None)
        if best and self.margin(best) >= c.NEARLY:
            # On a measured sweep that search is dear, and with brief turns a trace is on one chirp.
            brief = s.ramp and s.reference_delay and s.far < c.BRIEF_TURN * s.chirp
            is_even = self.span_ripple(best, s.line_level) < c.EVEN_RIPPLE
            if self.echoes or not (self.is_on_both_chirps(best) if brief else is_even):
                return True
        if not self.is_steady():
            return False
        # One echo with a share s of the power lowers the ripple by s squared.
        found = max((_excess(m, self.best_level(m)) / m.energy for m in matches), default=0.0)
        return found < c.BROAD_SHARE * math.sqrt(1 - self.ripple())

    def rank(self, match: Match) -> float:
        score = _score(match, self.best_level(match, self.scales.line_level))
        return score + c.LEAD_FROM_OUTSIDE * self.in_gate(match.delay)

    def least_energy(self) -> float:
        """Once there are enough echoes, look only for one that might have traded a chirp."""
        powers = sorted(e.power for e in self.echoes if self.in_gate(e.delay) and not e.distortion)
        if len(powers) < self.scales.max_echoes:
            return 0.0
        return float(c.RIVAL_POWER * powers[-self.scales.max_echoes] * self.kept.sum())

    def ripple(self) -> float:
        """The variance of the beam's power, over that of noise. An echo is steadier."""
        power = np.abs(self.residual[self.kept > 0]) ** 2
        return float(power.var() / power.mean() ** 2 / (1 + self.scales.real))

    def is_steady(self) -> bool:
        return self.ripple() < 1 - c.RIPPLE_DEVIATIONS / math.sqrt(self.kept.sum())

    def candidates(self, near: float, far: float) -> list[tuple[float, float, float]]:
        """The excess over noise, delay and Doppler shift of the best peaks between two delays."""
        s = self.scales
        found: list[tuple[float, float, float]] = []
        anchors = math.ceil((far - near) / s.anchor_spacing)
        noise, width = np.mean(np.abs(self.residual) ** 2), (far - near) / max(anchors, 1)
        for anchor in near + (np.arange(anchors) + 0.5) * width:
            phase, used = self.phase(anchor, 0.0)
            beam = self.residual * used * np.exp(-2j * np.pi * phase) / math.sqrt(noise)
            if s.by_chirp:
                found += self.pair_peaks(beam, anchor, used)
            else:
                found += self.sum_tracks(beam, anchor, width, used)
        low, high = s.first - s.guard, s.last + s.guard
        best: list[tuple[float, float, float]] = []
        for height, delay, doppler in sorted(found, reverse=True):
            is_alias = s.by_chirp and any(self.same_beats(b[1:], (delay, doppler)) for b in best)
            if height > s.search_floor and low <= delay <= high and not is_alias:
                best.append((height, delay, doppler))
        return best[: c.MAX_CANDIDATES]

    def same_beats(self, one: tuple[float, ...], other: tuple[float, ...]) -> bool:
        s = self.scales
        ramps = np.array([s.ramp, -s.ramp])[: 2 - s.still]
        beats = (ramps * self.signed(delay) + shift + s.offset for delay, shift in (one, other))
        return self.agreement(next(beats), next(beats), 1.0) == 1

    def pair_peaks(
        self, beam: Samples, anchor: float, used: Floats
    ) -> Iterator[tuple[float, float, float]]:
        """On straight ramps an echo is one tone while the laser rises, and one while it falls."""
        s, bins = self.scales, 2 * self.scales.bins
        chirp = np.floor((self.time - anchor - s.first_turn) / s.turn_spacing).astype(int)
        spectra, frequency = np.zeros((2, bins)), np.arange(bins) / bins
        for number in np.unique(chirp):
            piece, falling = beam[chirp == number], bool(s.turns) and number % 2 == 1
            power = np.abs(np.fft.fft(piece.conj() if falling and s.still else piece, bins)) ** 2
            spectra[int(falling and not s.still)] += (power - used[chirp == number].sum()) / s.chirp
        up, down = (_peaks(spectrum, c.PEAKS_PER_CHIRP) for spectrum in spectra)
        if s.still:
            for height, at in up:
                yield height, self.nearest(anchor + frequency[at] / s.ramp, 0.0, anchor)[0], 0.0
            return
        for rank, ((height, at), (other, to)) in enumerate(itertools.product(up, down)):
            delay = anchor + (frequency[at] - frequency[to]) / (2 * s.ramp)
            doppler = (frequency[at] + frequency[to]) / 2
            if not rank or min(height, other) > c.CHIRP_BALANCE * max(height, other):
                yield height + other, *self.nearest(delay, doppler, anchor)

    def sum_tracks(
        self, beam: Samples, anchor: float, width: float, used: Floats
    ) -> Iterator[tuple[float, float, float]]:
        """Near an anchor, an echo is a tone in each short window. Add the spectra along tracks."""
        s = self.scales
        windows = np.pad(beam, (0, -s.samples % s.window)).reshape(-1, s.window)
        windows = windows.reshape(len(windows), -1, s.decimation).sum(axis=2)
        spectra = np.abs(np.fft.fft(windows, s.bins)) ** 2 / s.window
        tracks, starts = math.ceil(s.tracks * width / s.anchor_spacing), self.time[:: s.window]
        offsets = ((np.arange(tracks) + 0.5) / tracks - 0.5) * width
        beats = self.frequency(self.time - anchor) - self.frequency(
            self.time - anchor - offsets[:, None]
        )
        beats = np.add.reduceat(beats, starts.astype(int), 1) / np.diff(starts, append=s.samples)
        shifts = np.rint(beats * s.bins * s.decimation).astype(int)
        columns = (shifts[:, :, None] + np.arange(1 if s.still else s.bins)) % s.bins
        sums = spectra[np.arange(len(starts))[:, None], columns].sum(axis=1) - used.sum() / s.window
        heights = np.append(sums.max(axis=1), np.full(c.PEAK_WIDTH, -np.inf))
        for height, at in _peaks(heights, min(c.PEAKS_PER_CHIRP, 1 + tracks // c.TRACKS_PER_PEAK)):
            yield height, anchor + offsets[at], wrap(sums[at].argmax() / s.bins)

    def follow_up(self, candidates: list[tuple[float, float, float]], floor: float) -> list[Match]:
        s, matches = self.scales, []
        for height, delay, doppler in candidates:
            if height >= c.CANDIDATE_SHARE * candidates[0][0] or self.echoes:
                match = self.refine(delay, doppler, s.search_level)
                if not s.by_chirp and c.PROMISING <= self.margin(match) < c.SAFE_MARGIN:
                    match = self.refine(match.delay, match.doppler, s.search_level)
                is_high = s.by_chirp and height > self.spans.thresholds[s.chirp_level]
                is_promising = is_high or self.margin(match) >= c.PROMISING
                if is_promising and _excess(match, s.line_level) >= floor:
                    matches.append(match)
        return matches

    def margin(self, match: Match, around: float = 0.0) -> float:
        """How far a match is over the threshold, in at least this much noise. An echo has 1."""
        return max(
            (match.energies[level] / max(_noise(match, level), around) - match.spans[level])
            / (self.spans.thresholds[level] - match.spans[level])
            for level in range(self.scales.line_level, len(match.spans))
        )

    def is_detected(self, match: Match) -> bool:
        s = self.scales
        around, first = self.noise_around(match), self.echoes[0].power if self.echoes else 0.0
        # Nothing that subtraction leaves is nearly as strong as the first echo.
        if _excess(match, s.line_level) < c.RIVAL_POWER * first * self.kept.sum():
            around = max(c.LEFTOVER_NOISE * around, self.pedestal(match))
        else:
            is_obvious = match.energies[s.chirp_level] > c.OBVIOUS_SHARE * match.energy
            around *= not ((is_obvious and self.is_steady()) or self.is_white(match))
        return self.margin(match, around) >= 1 and self.is_on_both_chirps(match)

    def is_white(self, match: Match) -> bool:
        """Whether the noise beside a line is no higher than chance makes it."""
        s, line = self.scales, self.scales.line_level
        length = max(s.block << s.noise_level >> 2, 2 << s.real)
        wide = self.energies(*self.dechirp(match.delay, match.doppler, length)[:3])
        near = match.energies[s.noise_level], match.spans[s.noise_level], c.NEAR_COLOUR
        for energy, spans, limit in (near, (wide.sum(), len(wide), c.WIDE_COLOUR)):
            freedom = max(spans - match.spans[line], 1.0)
            beside = (energy - match.energies[line]) / freedom
            if beside > _noise(match, line) * (1 + limit / math.sqrt(freedom)):
                return False
        return True

    def is_on_both_chirps(self, match: Match) -> bool:
        """A tone on one chirp, paired with a peak of noise on the other, has energy enough too."""
        s = self.scales
        if s.still or not s.ramp or s.samples < s.period - 1:
            return True
        level = min(self.best_level(match, s.line_level), s.chirp_level)
        if abs(wrap(match.delay / s.turn_spacing)) > c.BRIEF_TURN / 2:
            level = s.line_level  # Longer spans would straddle the echo's own turns.
        chirps = self.chirp_energies(match, level)
        enough = (self.spans.thresholds[level] - match.spans[level]) / 2
        return bool(chirps.min() >= min(c.CHIRP_BALANCE * chirps.max(), enough))

    def chirp_energies(self, match: Match, level: int) -> Floats:
        """Beyond the noise and in its units, while the echo falls and while it rises."""
        s, blocks = self.scales, self.dechirp(match.delay, match.doppler)
        used = self.in_spans(blocks.used, level)
        middle = self.in_spans(blocks.time * blocks.used, level)[used > 0] / used[used > 0]
        rises = (middle - match.delay - s.first_turn) / s.period % 1 < s.rise
        excess = self.span_energies(blocks, level) / _noise(match, level) - 1
        return np.array([excess[~rises].sum(), excess[rises].sum()])

    def noise_around(self, match: Match) -> float:
        """The noise power beside a line, and one deviation more. Receivers' noise is not white."""
        wide, line = self.scales.noise_level, self.scales.line_level
        freedom = max(match.spans[wide] - match.spans[line], 1.0)
        return float((match.energies[wide] - match.energies[line]) / freedom * (1 + freedom**-0.5))

    def is_broad(self, match: Match) -> bool:
        """Whether this is an echo whose phase wanders fast. Unlike noise, its power is steady."""
        level = self.best_level(match)
        in_line = match.energies[self.scales.line_level] / match.energies[level]
        if in_line > c.BROAD_SHARE or match.spans[level] < c.STEADY_SPANS:
            return False
        if match.energies[level] > c.BROAD_SHARE * match.energy and self.ripple() < c.STEADY_BEAM:
            return True
        return self.span_ripple(match, level) < c.STEADY_RIPPLE

    def span_ripple(self, match: Match, level: int) -> float:
        """The variance of the power in a level's spans, over its squared mean."""
        blocks = self.dechirp(match.delay, match.doppler)
        used, energies = self.in_spans(blocks.used, level), self.span_energies(blocks, level)
        return float(np.sum(energies**2 / used[used > 0]) * used.sum() / energies.sum() ** 2 - 1)

    # Choose the alias.

    def nearest(self, delay: float, doppler: float, to: float) -> tuple[float, float]:
        """Of the aliases on straight ramps, the one nearest to a delay."""
        s, step = self.scales, self.scales.alias_step
        count = round((to - delay) / step)
        count += int(delay + count * step < s.first - s.guard) - int(delay + count * step > s.last)
        return delay + count * step, wrap(doppler + count * s.alias_shift)

    def signed(self, delay: float) -> float:
        """On a triangle, beats grow with the delay only up to half a period either way."""
        s = self.scales
        return delay - s.period * (s.turns > 0 and delay > s.period / 2)

    def signs(self, delay: float, doppler: float) -> list[tuple[float, float]]:
        """The readings of two beats that one photodiode cannot sign."""
        s = self.scales
        if not s.real:
            return [(delay, doppler)]
        if s.still:
            return [(delay, 0.0), (-delay - 2 * s.offset / s.ramp, 0.0)]
        shift, beat = doppler + s.offset, s.ramp * delay
        pairs = (beat, shift), (-beat, -shift), (shift, beat), (-shift, -beat)
        return [(beat / s.ramp, shift - s.offset) for beat, shift in pairs]

    def is_mirrored(self, delay: float) -> bool:
        """To one photodiode, an echo that is almost a period late looks like a near one."""
        s = self.scales
        return s.real and self.signed(delay) < -s.guard + min(s.first, 0.0)

    def prefer_near(self, match: Match) -> Match:
        s, level = self.scales, self.best_level(match, self.scales.line_level)
        mirror = s.period - match.delay, -match.doppler - 2 * s.offset
        near = self.refine(*mirror, s.line_level)
        close = near.energies[level] > (1 - c.CLOSE_SHARE) * match.energies[level]
        return (
            near if close or _score(match, level) - _score(near, level) < c.SLOWEST_BONUS else match
        )

    def choose_alias(self, match: Match) -> tuple[Match, bool]:
        """The best reading of the same beats, and whether another in the gate is as good."""
        s = self.scales
        if not s.alias_step:
            return self.prefer_near(match) if self.is_mirrored(match.delay) else match, False
        # Over a span in which the phase wanders, an alias could gain by leaving samples out.
        level = min(self.best_level(match), s.chirp_level)
        tried = self.try_aliases(match, level)
        if not tried:
            return match, False
        best, ambiguous = self.decide(tried)
        tried = [
            self.with_best_trigger(a, best, level) if ambiguous or a != best else a for a in tried
        ]
        best, ambiguous = self.decide(tried)
        match = self.refine(best.delay, best.doppler, max(level, s.line_level))
        # On one ramp alone, any delay fits with some Doppler shift.
        return match, ambiguous or not (
            s.ramp or self.chirp_energies(match, 1).min() >= c.MINOR_CHIRP
        )

    def try_aliases(self, match: Match, level: int) -> list[Alias]:
        """All that are near the match. The kernel climbs to the best instead, from however far."""
        s, signed = self.scales, self.signed(match.delay)
        readings = self.signs(signed, match.doppler)
        slowest = min(abs(wrap(2 * doppler)) / 2 for _, doppler in readings) + 1 / s.chirp
        low, high = s.first - s.guard, s.last
        if s.turns and s.last > s.period / 2:
            low, high = -s.period / 2, s.period / 2
        lowest, tried = min(s.line_level, level) if s.by_chirp else level, []
        for sign, (delay, doppler) in enumerate(readings):
            counts = np.arange(
                math.ceil((low - delay) / s.alias_step), (high - delay) / s.alias_step
            )
            nearest = np.argsort(np.abs(delay + counts * s.alias_step - signed))
            for count in counts[nearest[: c.MAX_ALIASES // len(readings)]]:
                place = delay + count * s.alias_step, wrap(doppler + count * s.alias_shift)
                alias = self.measure(*place)
                if level >= s.line_level:
                    alias = self.refine(*place, max(level - s.by_chirp, s.line_level), level)
                mirrored = self.is_mirrored(alias.delay)
                slow = s.prefers_slow and abs(place[1]) < slowest and not mirrored
                score = max(_score(alias, each) for each in range(lowest, level + 1))
                share = -math.expm1(-score / alias.freedom)
                score += c.SLOWEST_BONUS * slow - c.LEAD * mirrored
                tried.append(Alias(score, share, alias.delay, alias.doppler, slow, sign))
        return tried

    def is_plain(self, alias: Alias) -> bool:
        """Whether it is the reading that an FFT would give, on a sweep with known turns."""
        s = self.scales
        is_near = -s.guard <= self.signed(alias.delay) < s.alias_step
        return s.turns > 0 and not s.reference_delay and is_near and alias.slowest >= s.real

    def with_best_trigger(self, alias: Alias, best: Alias, level: int) -> Alias:
        """A late trigger or a slow amplifier costs an echo its turns."""
        s, most = self.scales, min(c.MAX_SHIFT, int(self.scales.alias_step / 4))
        lost = 2 * s.turns * (self.signed(alias.delay) + most) / s.samples
        may_gain = alias.share > (1 - lost) * best.share and lost * alias.score > c.LEAD
        if s.by_chirp and may_gain and self.is_plain(alias) and self.in_gate(alias.delay):
            for self.trigger_shift in range(-most, most + 1):
                match = self.measure(alias.delay, alias.doppler)
                score = _score(match, level) + c.SLOWEST_BONUS * alias.slowest - c.SHIFT_PENALTY
                share = -math.expm1(-_score(match, level) / match.freedom)
                alias = max(alias, alias._replace(score=score, share=share))
            self.trigger_shift = 0
        return alias

    def unshared(self, one: Alias, other: Alias, turns: float) -> float:
        """The share of the beam in which two aliases differ."""
        s = self.scales
        return float(turns * s.period * abs(wrap((one.delay - other.delay) / s.period)) / s.samples)

    def leads(self, one: Alias, other: Alias, lead: float) -> bool:
        s = self.scales
        loss = min(c.TURN_LOSS * self.unshared(one, other, s.turns), c.MAX_TURN_LOSS)
        loss = max(loss, min(c.JITTER_LOSS * s.turns / s.samples, c.MAX_JITTER_LOSS))
        if s.reference_delay:
            unshared = self.unshared(one, other, max(s.turns, 1.0))
            chance = c.OVERLAP_DEVIATIONS * math.sqrt(2 * unshared / max(one.score, 1.0))
            loss = min(max(chance, c.CLOSE_SHARE), c.BROAD_SHARE)
        elif not s.turns:
            loss = c.BROAD_SHARE  # On one ramp that is taken to be straight, only its ends tell.
        loss *= one.share
        if self.is_plain(one):
            loss = min(loss, c.FADED_TURN_LOSS * (1 - one.share))
        return one.score - other.score >= lead and one.share - other.share >= loss

    def decide(self, tried: list[Alias]) -> tuple[Alias, bool]:
        best, inside = max(tried), [alias for alias in tried if self.in_gate(alias.delay)]
        if inside and not self.leads(best, max(inside), c.LEAD_FROM_OUTSIDE):
            best = max(inside)
        likely = [alias for alias in (inside if best in inside else tried) if alias.slowest]
        if likely and not self.leads(best, max(likely), 0.0):
            best = max(likely)
        if best not in inside:
            return best, bool(inside) and best.score - max(inside).score < c.LEAD_TO_CLEAR
        return best, any(self.is_rival(best, other) for other in tried)

    def is_rival(self, best: Alias, other: Alias) -> bool:
        s, unshared = self.scales, self.unshared(best, other, self.scales.turns)
        if not self.gate_start() <= self.fold(other.delay) <= s.wanted:
            # The gate is the user's word only where the turns hold too little to tell.
            can_tell = unshared > c.TELLING_SHARE and unshared * best.score > c.LEAD_FROM_OUTSIDE
            can_tell |= s.far - s.near > 2 * s.alias_step
            return can_tell and other.score > best.score and not s.reference_delay
        if self.cells_apart(best[2:], other[2:]) <= 1:
            return False
        if best.slowest > other.slowest:
            return not s.reference_delay and self.leads(other, best, -c.SLOWEST_LEAD)
        is_alike = unshared * best.score < c.TELLING_SCORE and not s.reference_delay
        return not self.leads(
            best, other, c.ALIKE_LEAD if is_alike and best.sign == other.sign else c.LEAD
        )

    def cells_apart(self, one: tuple[float, ...], other: tuple[float, ...]) -> float:
        s = self.scales
        delay = s.period * wrap((one[0] - other[0]) / s.period)
        return float(max(abs(delay) * s.rate, abs(wrap(one[1] - other[1]))) * s.chirp)

    # Subtract.

    def line(self) -> float:
        return float(self.spans.lengths[self.scales.line_level])

    def take(self, match: Match, ambiguous: bool, rivals: list[Match]) -> None:
        s = self.scales
        broad = self.is_broad(match) or self.line_cells(match.delay) > 0
        window = self.spans.lengths[self.best_level(match)] / 2 if broad else self.line()
        echo = Echo(self.fold(match.delay), match.doppler, window, ambiguous)
        self.subtract(echo)
        echo.distortion = self.is_distortion(echo)
        self.echoes.append(echo)
        # A rival that goes with the echo is another reading of it. One that stays is an echo.
        level = self.best_level(match, s.line_level)
        for rival in [] if s.ramp else rivals:
            lead = _score(match, level) - _score(rival, self.best_level(rival, s.line_level))
            apart = self.cells_apart(rival[:2], match[:2]) > c.OWN_CELLS
            close = rival.energies[level] > (1 - c.CLOSE_SHARE) * match.energies[level]
            possible = self.in_gate(rival.delay) and not self.is_mirrored(rival.delay)
            if (close or lead < c.LEAD) and possible and apart:
                left = self.span_energies(self.dechirp(rival.delay, rival.doppler), level).sum()
                echo.ambiguous |= left < c.ALIAS_REMAINDER * rival.energies[level]

    def subtract(self, echo: Echo) -> None:
        phase, used = self.phase(echo.delay, echo.doppler)
        for attempt in range(c.OFFSET_ROUNDS):
            if attempt:
                self.restore(echo)
            blocks = self.dechirp(echo.delay, echo.doppler)
            amplitude = np.interp(self.time, blocks.time, self.track(blocks, echo.window, passes=2))
            wave = amplitude * np.exp(2j * np.pi * phase) * used
            echo.wave = 2 * wave.real if self.scales.real else wave
            self.residual = self.residual - echo.wave
            if not self.remove_offset():
                break
        echo.power = float(np.sum(np.abs(echo.wave) ** 2) / self.kept.sum())

    def restore(self, echo: Echo) -> None:
        self.residual = self.residual + echo.wave

    def subtract_closer(self, echo: Echo) -> None:
        self.restore(echo)
        match = self.measure(echo.delay, echo.doppler)
        echo.window = min(echo.window, self.spans.lengths[self.best_level(match)]) / 2
        self.subtract(echo)

    def track(self, blocks: Blocks, window: float, passes: int = 1) -> Samples:
        """An echo's complex amplitude in each block, by least squares over a moving window."""
        amplitude = np.zeros(len(blocks.sums), complex)
        # Where a real beat is near zero, only a longer window tells it from its mirror image.
        for length in [c.LONG_WINDOW * max(window, blocks.length), window][not self.scales.real :]:
            left = blocks.sums - blocks.used * amplitude - blocks.mirror * amplitude.conj()
            parts = [left, blocks.mirror, blocks.used]
            for _ in range(passes):
                parts = [self.moving_sum(part, blocks, length) for part in parts]
            amplitude += _amplitude(parts[0], parts[1], parts[2], c.MIRROR_RIDGE)
        return amplitude

    def moving_sum(self, values: Samples, blocks: Blocks, window: float) -> Samples:
        index, half, group = np.arange(len(values)), int(window / blocks.length / 2), blocks.group
        low = np.maximum(index - half, np.searchsorted(group, group))
        high = np.minimum(index + half + 1, np.searchsorted(group, group, "right"))
        summed = np.append(0, np.cumsum(values))
        return np.asarray(summed[high] - summed[low])

    def beats(self, delay: float, doppler: float) -> Floats:
        """The mean beat frequency in each of 16 parts of the beam."""
        phase, _ = self.phase(self.fold(delay), doppler)
        part = int(min(self.scales.samples, self.scales.period) / 17)
        return np.diff(phase[part // 2 :: part][:17]) / part

    def agreement(self, one: Floats, other: Floats, cells: float) -> float:
        """The share of two echoes' beats that are within so many cells of each other."""
        apart = np.abs(wrap(one - other))
        if self.scales.real:
            apart = np.minimum(apart, np.abs(wrap(one + other)))
        return float(np.mean(apart * self.scales.chirp < cells))

    def carrier_of(self, match: Match) -> Echo | None:
        """The known echo of which a match is a sideband, from phase noise, speckle or a bend."""
        s, beats = self.scales, self.beats(match.delay, match.doppler)
        level = min(self.best_level(match, s.line_level), s.chirp_level)
        excess = match.energies[level] - _noise(match, level) * match.spans[level]
        faint = excess < c.LINE_CONTRAST * self.noise_around(match)
        cells = c.PEDESTAL_CELLS if faint else c.OWN_CELLS
        own, used = self.phase(self.fold(match.delay), match.doppler)
        for echo in self.echoes:
            known, within = (
                self.beats(echo.delay, echo.doppler),
                max(cells, self.line_cells(echo.delay)),
            )
            if self.agreement(beats, known, within) > c.AGREEING_SHARE:
                return echo
            if faint:
                twice = 2 * self.phase(echo.delay, echo.doppler)[0]
                for twin in [twice - own, twice + own][: 1 + s.real]:
                    energy = self.span_energies(self.sum_blocks(twin, used, 0.0, s.block), level)
                    if np.sum(energy - _noise(match, level)) > c.SIDEBAND_MIRROR * excess:
                        return echo
        return None

    def line_cells(self, delay: float) -> float:
        """How far the linewidth spreads an echo from well beyond the coherence length; else 0."""
        s = self.scales
        is_incoherent = s.diffusion * abs(self.signed(self.fold(delay))) > c.INCOHERENT
        return is_incoherent * c.OWN_LINEWIDTHS * 2 * np.pi * s.diffusion * s.chirp

    def pedestal(self, match: Match) -> float:
        """The noise power that the known echoes' phase noise has left along a match's beats."""
        beats, noise = self.beats(match.delay, match.doppler), 0.0
        for echo, sign in itertools.product(self.echoes, (1, -1)[: 1 + self.scales.real]):
            apart = np.abs(wrap(beats - sign * self.beats(echo.delay, echo.doppler))) + 1e-12
            spectrum = np.minimum(echo.delay**2, 2 / (2 * np.pi * apart) ** 2)
            noise += echo.power * np.mean(spectrum * (1 - np.sinc(apart * echo.window) ** 2) ** 2)
        return 4 * np.pi**2 * self.scales.diffusion * noise

    def is_distortion(self, echo: Echo) -> bool:
        """Whether its beat is a multiple of a far stronger echo's, or the sum of two."""
        beats = self.beats(echo.delay, echo.doppler)
        strong = [
            (self.beats(other.delay, other.doppler), self.line_cells(other.delay))
            for other in self.echoes
            if echo.power < c.DISTORTION_POWER * other.power and not other.distortion
        ]
        orders = c.REAL_HARMONICS if self.scales.real else c.IQ_HARMONICS
        products = [
            (order * each, max(c.DISTORTION_CELLS, abs(order) * line) if order else c.OWN_CELLS)
            for each, line in strong
            for order in orders
        ]
        for (a, _), (b, _) in itertools.permutations(strong, 2):
            products += [(a + b, c.DISTORTION_CELLS), (a - b, c.DISTORTION_CELLS)]
        return any(self.agreement(beats, *product) > c.AGREEING_SHARE for product in products)

    # Again.

    def settle(self, echoes: list[Echo]) -> None:
        """Each echo was chosen with the weaker ones still in the beam. Choose again without."""
        s = self.scales
        for echo in echoes:
            self.restore(echo)
            match = self.refine(echo.delay, echo.doppler, s.line_level)
            if s.alias_step:
                match, echo.ambiguous = self.choose_alias(match)
            echo.delay, echo.doppler = self.fold(match.delay), match.doppler
            self.subtract(echo)

    def is_spent(self, echo: Echo) -> bool:
        """Whether an echo no longer passes the threshold: it was part of one found later."""
        before = self.residual
        self.restore(echo)
        match = self.measure(echo.delay, echo.doppler)
        self.residual = before
        return len(self.echoes) > 1 and self.margin(match) < 1

    def pair_chirps(self) -> None:
        """Two echoes of like strength may have traded the beats of their falling chirps."""
        s = self.scales
        if s.still or not s.ramp:
            return
        for one, other in itertools.combinations(range(len(self.echoes)), 2):
            pair = [self.echoes[one], self.echoes[other]]
            weaker, stronger = sorted(echo.power for echo in pair)
            if weaker < c.RIVAL_POWER * stronger or any(echo.distortion for echo in pair):
                continue
            before, score = self.residual, self.pair_score(pair)
            delays = [self.signed(echo.delay) for echo in pair]
            middle, shift = sum(delays) / 2, pair[0].doppler
            apart = wrap(pair[1].doppler - shift) / 2
            beat = s.ramp * (delays[1] - delays[0]) / 2
            traded = [
                Echo(
                    self.fold(middle + sign * apart / s.ramp),
                    shift + apart + sign * beat,
                    self.line(),
                )
                for sign in (-1, 1)
            ]
            for echo in pair:
                self.restore(echo)
            for echo in traded:
                self.subtract(echo)
            self.settle(traded)
            lead = self.pair_score(traded) - score
            if lead > 0:
                self.echoes[one], self.echoes[other] = pair = traded
            else:
                self.residual = before
            for echo in pair:
                echo.ambiguous |= abs(lead) < c.LEAD

    def pair_score(self, pair: list[Echo]) -> float:
        s = self.scales
        together = abs(wrap(pair[0].doppler - pair[1].doppler)) * s.chirp < 1
        left = math.log(np.sum(np.abs(self.residual) ** 2) + 1e-30)
        return float(c.SAME_VELOCITY_BONUS * together - self.kept.sum() / (1 + s.real) * left)

    # Fit.

    def fit(self, echo: Echo) -> Result:
        """Generalised least squares on the echo's phase, with all other echoes subtracted."""
        s, before = self.scales, self.residual
        rivals = [e for e in self.echoes if e is not echo and e.power > c.RIVAL_POWER * echo.power]
        beats = self.beats(echo.delay, echo.doppler)
        shares = (
            self.agreement(beats, self.beats(e.delay, e.doppler), c.UNRESOLVED_CELLS)
            for e in rivals
        )
        unresolved = any(share > c.AGREEING_SHARE / 2 for share in shares)
        # What is left of a neighbour must not pass for this echo's own phase noise.
        crowded = bool(rivals) and echo.window >= self.line()
        self.restore(echo)
        delay, doppler = echo.delay, echo.doppler
        for _ in range(c.FIT_PASSES):
            blocks, match, level, span = self.best_blocks(delay, doppler, s.line_level * crowded)
            white = _noise(match, level)
            power = (
                max(match.energies[level] - white * match.spans[level], white) / blocks.used.sum()
            )
            noise = max(white, self.noise_around(match)) if crowded else white
            window = math.sqrt(span * min(c.TRACKING_SNR * noise / power, 2 * span))
            longest = min(window / c.BLOCKS_PER_WINDOW, s.longest_block)
            blocks = self.dechirp(
                delay, doppler, max(blocks.length, 1 << int(math.log2(max(longest, 1))))
            )
            phase, weights, powers = self.block_phases(blocks, window, noise / (1 + s.real))
            step, deviation = self.solve(blocks, phase, weights, delay)
            delay, doppler = self.fold(delay + step[0]), doppler + step[1]
            # The step's own error is of second order in the beat that it removes.
            if (abs(step[0]) * s.rate + abs(step[1])) * max(window, blocks.length) < c.SETTLED_TURN:
                break
        self.residual = before
        shift = self.speckle_shift(blocks, powers, delay, power / noise * blocks.length)
        deviation = (
            math.hypot(deviation[0], shift / s.rate),
            math.hypot(deviation[1], shift * (not s.still)),
        )
        # Short spans lose the least to phase noise.
        clear = (
            match.energies - match.spans * white > c.CLEAR_DEVIATIONS * np.sqrt(match.spans) * white
        )
        level = level if crowded else min([level, *np.flatnonzero(clear)])
        white = _noise(match, level)
        excess = max(match.energies[level] - white * match.spans[level], white)
        peak = excess / blocks.used.sum() * (1 + s.real)
        unsure = echo.ambiguous or unresolved
        return Result(delay, wrap(doppler), *deviation, peak / white, math.sqrt(peak), unsure)

    def speckle_shift(self, blocks: Blocks, powers: Floats, delay: float, snr: float) -> float:
        """The deviation of the beat, from the part of the power that is odd about the turns."""
        s = self.scales
        cycles = (blocks.time - s.first_turn - delay / 2) / s.period
        sines = np.sin(2 * np.pi * np.outer(np.arange(speckle.HARMONICS) + 1, cycles))
        relative = powers / np.average(powers, weights=blocks.used) - 1
        squares = np.sum(np.average(sines * relative, 1, blocks.used) ** 2)
        noise = (1 / snr + 0.5 / snr**2) / len(powers)
        if s.turns <= c.WHOLE_PERIOD or squares <= speckle.EVIDENCE * noise:
            return 0.0
        return speckle.SLOPE / np.pi * math.sqrt(squares - speckle.HARMONICS * noise) / s.period

    def best_blocks(
        self, delay: float, doppler: float, lowest: int
    ) -> tuple[Blocks, Match, int, float]:
        """Blocks short enough to follow an echo's phase, its best level, and that level's span."""
        blocks = self.dechirp(delay, doppler)
        match = self.match(delay, doppler, blocks)
        level = self.best_level(match, lowest)
        span = self.spans.lengths[level]
        while level == 0 and blocks.length > 2 << self.scales.real:
            shorter = self.dechirp(delay, doppler, blocks.length // 2)
            energies = self.energies(*shorter[:3])
            trial = match._replace(energies=np.r_[energies.sum()], spans=np.r_[len(energies)])
            if _score(trial, 0) <= _score(match, 0):
                break
            blocks, match, span = shorter, trial, shorter.length
        return blocks, match, level, span

    def block_phases(self, blocks: Blocks, window: float, noise: float) -> tuple[Floats, ...]:
        """Each block's unwrapped phase, one over its variance from noise, and its power."""
        amplitude = self.track(blocks, window)
        sums = blocks.sums - blocks.mirror * amplitude.conj()
        used, mirror = (self.moving_sum(v, blocks, window) for v in (blocks.used, blocks.mirror))
        used = np.maximum(used, 1.0)
        power = (np.abs(amplitude) ** 2 - noise / used) * blocks.used
        mean = max(power.sum() / blocks.used.sum(), noise / blocks.used.sum())
        power, around = (
            self.moving_sum(v, blocks, c.LONG_WINDOW * window) for v in (power, blocks.used)
        )
        power = np.maximum(power / np.maximum(around, 1.0), c.DEEPEST_FADE * mean)
        # A moving sum can be unwrapped where a block cannot. Each block adds its part across that.
        smooth = np.unwrap(np.angle(amplitude))
        across = (sums * np.exp(-1j * smooth)).imag / np.maximum(blocks.used, 1.0) / np.sqrt(power)
        clear = np.maximum(1 - np.abs(mirror / used) ** 2, c.DEEPEST_FADE)
        weights = 8 * np.pi**2 * blocks.used * power * clear / noise
        return (smooth + across) / (2 * np.pi), weights, power

    def solve(
        self, blocks: Blocks, phase: Floats, weights: Floats, delay: float
    ) -> tuple[Floats, tuple[float, float]]:
        """The step in delay and Doppler shift, and its deviations."""
        s, index = self.scales, np.arange(len(phase))
        starts = np.flatnonzero(
            np.diff(index * blocks.length // s.segment + blocks.group, prepend=-1)
        )
        ends, weight = np.append(starts[1:], len(phase)), np.add.reduceat(weights, starts)
        means = np.add.reduceat(np.array([*blocks[3:6], phase]) * weights, starts, 1)
        full = weight > 0
        means, weight = means[:, full] / weight[full], weight[full]
        low, high, group = (
            starts[full] * blocks.length,
            ends[full] * blocks.length,
            blocks.group[starts[full]],
        )

        # The laser's phase noise has a triangle for its autocorrelation.
        lag, length, part = abs(delay), high - low, delay % 1

        def twice_summed(to: Samples, start: Samples) -> Floats:
            u = np.abs(to[:, None] - start)
            return np.where(u < lag, (lag**3 + 3 * lag * u**2 - u**3) / 6, lag**2 * u / 2)

        laser = twice_summed(high, low) + twice_summed(low, high)
        laser -= twice_summed(high, high) + twice_summed(low, low)
        laser = laser / np.outer(length, length) + np.diag(part * (1 - part) / length)
        covariance = np.diff(np.diff(s.diffusion * laser + np.diag(1 / weight), axis=0), axis=1)
        # What the model lacks, such as a bend, speckle or flicker noise, is taken as a random walk.
        drift = np.diag((length[1:] + length[:-1]) / 3.0)
        drift += np.diag(length[1:-1] / 6, 1) + np.diag(length[1:-1] / 6, -1)
        joined = np.flatnonzero(np.diff(group) == 0)
        steps, pick = np.diff(means)[:, joined].T, np.ix_(joined, joined)
        steps[:, 1] *= not s.still
        freedom = len(joined) - 2 + s.still
        if freedom < 1:
            return np.zeros(2), (math.inf, math.inf)

        # A late trigger adds a multiple of the beat to the phase.
        beat = (
            steps[:, 2] * c.TRIGGER_TURN * max(s.turns, 1.0) / max(np.abs(steps[:, 2]).sum(), 1e-6)
        )

        def weigh(amount: float, late: bool) -> tuple[float, float, Floats, Floats]:
            total = (covariance + amount * drift)[pick] + late * np.outer(beat, beat)
            factor = cholesky(total, lower=True)
            white = solve_triangular(factor, steps[:, [0, 1, 3]], lower=True)
            normal = white.T @ white
            information = normal[:2, :2] * (1 + 1e-12 * np.eye(2)) + np.diag([1e-30, s.still])
            spread = np.linalg.inv(information)
            step = spread @ normal[:2, 2]
            misfit = max(normal[2, 2] - step @ normal[:2, 2], 1e-30) / freedom
            size = np.log(np.diag(factor)).sum() + np.log(np.linalg.det(information)) / 2
            return -size - freedom / 2 * math.log(misfit), misfit, step, np.diag(spread)

        least = np.trace(covariance[pick]) / np.trace(drift[pick]) / len(joined) ** 2
        amounts = [0.0, *(least * c.DRIFT_STEP ** np.arange(1, c.DRIFT_TRIALS + 1))]
        fits = [weigh(amount, late) for late in (False, True) for amount in amounts]
        odds = np.array([fit[0] for fit in fits])
        # The stated noise holds unless the residuals contradict it beyond doubt.
        likelihood, misfit, step, variance = fits[0]
        doubt = math.log(misfit) / (c.MISFIT_DEVIATIONS * math.sqrt(2 / freedom))
        if doubt > 1 or odds.max() > likelihood + c.DRIFT_EVIDENCE:
            # One beam shows the size of a drift only roughly, so take the mean over all models.
            odds = np.exp(odds - odds.max())
            step = odds @ [fit[2] for fit in fits] / odds.sum()
            variance = (odds @ [np.sqrt(fit[1] * fit[3]) for fit in fits] / odds.sum()) ** 2
        elif doubt < -1:
            variance = misfit * variance
        return step, (math.sqrt(variance[0]), math.sqrt(variance[1]) * (not s.still))


def _rotated(blocks: Blocks, step: Floats) -> Blocks:
    """Without the phase of a further delay and Doppler shift."""
    turn = np.exp(-2j * np.pi * (step[0] * blocks.slope + step[1] * blocks.time))
    return blocks._replace(sums=blocks.sums * turn, mirror=blocks.mirror * turn**2)


def _amplitude(sums: Samples, mirror: Samples, used: Samples, ridge: float) -> Samples:
    """Solve sums = used x amplitude + mirror x conjugate(amplitude)."""
    mirror = mirror * (1 - ridge)
    return np.asarray((used * sums - mirror * sums.conj()) / (used**2 - np.abs(mirror) ** 2 + 1e-9))


def _noise(match: Match, level: int) -> float:
    """The power, for each complex degree of freedom, that the spans of a level leave."""
    left = max(match.energy - match.energies[level], match.energy / c.MAX_SNR, 1e-30)
    return float(left / max(match.freedom - match.spans[level], 1.0))


def _excess(match: Match, level: int) -> float:
    """The energy in the spans of a level, beyond that of the noise."""
    return float(match.energies[level] - _noise(match, 0) * match.spans[level])


def _score(match: Match, level: int) -> float:
    """The log-likelihood ratio of an echo with a random amplitude in each span, over noise."""
    spans, mean = match.spans[level], match.energy / max(match.freedom, 1.0)
    if not match.energies[level] > spans * mean > 0 or match.freedom < spans + 1:
        return 0.0
    inside = spans * math.log(match.energies[level] / spans / mean)
    return float(-inside - (match.freedom - spans) * math.log(_noise(match, level) / mean))


def _peaks(values: Floats, count: int) -> list[tuple[float, int]]:
    """The heights and places of the highest peaks of a circular array."""
    values = values.copy()
    peaks: list[tuple[float, int]] = []
    while len(peaks) < count and values.max() > 0:
        at = int(values.argmax())
        peaks.append((float(values[at]), at))
        values[np.arange(at - c.PEAK_WIDTH, at + c.PEAK_WIDTH + 1) % len(values)] = -np.inf
    return peaks
