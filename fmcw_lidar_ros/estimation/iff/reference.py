"""IFF in plain NumPy, one beam at a time. The kernel in `general/` is tested against it.

    clean -> search -> choose the alias -> subtract -> again -> fit

An echo with delay d and Doppler shift f has the phase p(n) - p(n - d) + f n, where p is the
laser's phase: the nominal one, or the one that a reference channel measured in this beam.
docs/algorithm.md gives the reason for each step.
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

    def phase(self, delay: float, doppler: float) -> tuple[Floats, Floats, Floats]:
        """An echo's phase, the phase's derivative by the delay, and which samples count."""
        laser, whole = self.laser, math.floor(delay)
        now = laser.origin + np.arange(self.scales.samples)
        late, part = now - whole, delay - whole
        # A parabola between two samples, with the laser's frequency at the later one.
        bend = laser.phase[late - 1] - laser.phase[late] + laser.frequency[late]
        echo = laser.phase[late] - part * (laser.frequency[late] - part * bend)
        phase = laser.phase[now] - echo + (doppler + self.scales.offset) * self.time
        same = (laser.stretch[now] == laser.stretch[late - 1]) & (laser.stretch[now] > 0)
        return phase, laser.frequency[late] - 2 * part * bend, self.kept * same

    def dechirp(self, delay: float, doppler: float, block: int = 0) -> Blocks:
        return self.sum_blocks(*self.phase(self.fold(delay), doppler), block or self.scales.block)

    def sum_blocks(self, phase: Floats, slope: Floats, used: Floats, block: int) -> Blocks:
        carrier = np.exp(-2j * np.pi * phase) * used
        starts = np.arange(0, self.scales.samples, block)
        count = np.add.reduceat(used, starts)
        return Blocks(
            np.add.reduceat(self.residual * carrier, starts),
            np.add.reduceat(carrier**2, starts) * self.scales.real,
            count,
            np.add.reduceat(slope * used, starts) / np.maximum(count, 1),
            self.time[starts] + (block - 1) / 2,
            self.laser.group[starts],
            float(np.sum(np.abs(self.residual) ** 2 * used)),
            block,
        )

    def in_spans(self, values: Samples, level: int) -> Samples:
        edges = self.spans.edges[self.spans.starts[level] : self.spans.starts[level + 1]]
        return np.add.reduceat(values, edges[:-1])

    def span_energies(self, blocks: Blocks, level: int) -> Floats:
        return self.energies(*(self.in_spans(values, level) for values in blocks[:3]))

    def energies(self, sums: Samples, mirror: Samples, used: Floats) -> Floats:
        """What an echo with a free amplitude and phase explains of each sum that has samples."""
        energy = (_amplitude(sums, mirror, used, c.SPAN_RIDGE).conj() * sums).real
        return np.asarray(energy[used > 0] * (1 + self.scales.real))

    def refine(self, delay: float, doppler: float, first: int, last: int) -> Match:
        """Climb to the peak of the energy in spans, from level `first` up to at most `last`."""
        delay = self.fold(delay)
        blocks, best = self.dechirp(delay, doppler), 0.0
        for level in range(first, last + 1):
            for _ in range(c.NEWTON_STEPS if last >= self.scales.line_level else 0):
                step = self.newton_step(blocks, level)
                turn = np.exp(-2j * np.pi * (step[0] * blocks.slope + step[1] * blocks.time))
                blocks = blocks._replace(sums=blocks.sums * turn, mirror=blocks.mirror * turn**2)
                delay, doppler = delay + step[0], doppler + step[1]
            score = _score(self.match(delay, doppler, blocks), level)
            best = max(best, score)
            if score < c.COHERENCE_LOST * best and level >= self.scales.line_level:
                break
        return self.match(delay, wrap(doppler), blocks)

    def newton_step(self, blocks: Blocks, level: int) -> Floats:
        edges = self.spans.edges[self.spans.starts[level] : self.spans.starts[level + 1]]
        used = np.maximum(self.in_spans(blocks.used, level), 1e-9)
        mean = np.repeat(self.in_spans(blocks.sums, level) / used, np.diff(edges))
        columns = np.array([blocks.slope, blocks.time * (not self.scales.still)])
        for column in columns:
            column -= np.repeat(self.in_spans(column * blocks.used, level) / used, np.diff(edges))
        weights = blocks.used * np.abs(mean) ** 2
        curvature = (columns * weights) @ columns.T
        gradient = columns @ (mean.conj() * blocks.sums).imag / (2 * np.pi)
        least = (weights.sum() * blocks.length**2 + 1e-30) * np.array([self.scales.rate**2, 1])
        curvature += c.NEWTON_RIDGE * np.diag(np.diag(curvature) + least)
        step = np.linalg.solve(curvature, gradient)
        turn = math.sqrt(step @ curvature @ step / max(weights.sum(), 1e-30))
        return np.asarray(step * c.MAX_NEWTON_TURN / max(turn, c.MAX_NEWTON_TURN))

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
        matches = self.follow_up(self.candidates(s.near, s.far), floor)
        if self.may_hide_outside(matches):
            outside = [*self.candidates(s.first, s.near), *self.candidates(s.far, s.last)]
            matches += self.follow_up(outside, floor)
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
        left = (self.match(*m[:2], self.dechirp(m.delay, m.doppler)) for m in matches)
        return not floor or any(_excess(match, line) > floor for match in left)

    def may_hide_outside(self, matches: list[Match]) -> bool:
        """Whether what shows in the gate may be a trace of a stronger echo outside it."""
        s = self.scales
        # On a measured sweep that search is dear. Where turns are brief, a trace is on one chirp.
        brief = s.ramp and s.reference_delay and s.far < c.BRIEF_TURN * s.chirp
        if matches and not (brief and self.is_on_both_chirps(max(matches, key=self.rank))):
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
        noise = np.mean(np.abs(self.residual) ** 2)
        for anchor in near + (np.arange(anchors) + 0.5) * (far - near) / max(anchors, 1):
            phase, slope, used = self.phase(anchor, 0.0)
            beam = self.residual * used * np.exp(-2j * np.pi * phase) / math.sqrt(noise)
            if s.by_chirp:
                found += self.pair_peaks(beam, anchor, used)
            else:
                found += self.sum_tracks(beam, anchor, (far - near) / anchors, slope, used)
        return [each for each in found if s.first - s.guard <= each[1] <= s.last + s.guard]

    def pair_peaks(
        self, beam: Samples, anchor: float, used: Floats
    ) -> Iterator[tuple[float, float, float]]:
        """On straight ramps an echo is one tone while the laser rises, and one while it falls."""
        s = self.scales
        chirp = np.floor((self.time - anchor - s.first_turn) / s.turn_spacing).astype(int)
        spectra, frequency = np.zeros((2, s.bins)), np.arange(s.bins) / s.bins
        for number in np.unique(chirp):
            piece, falling = beam[chirp == number], bool(s.turns) and number % 2 == 1
            power = np.abs(np.fft.fft(piece.conj() if falling and s.still else piece, s.bins)) ** 2
            spectra[int(falling and not s.still)] += (power - used[chirp == number].sum()) / s.chirp
        up, down = (_peaks(spectrum, c.PEAKS_PER_CHIRP) for spectrum in spectra)
        if s.still:
            for height, at in up:
                yield height, self.nearest(anchor + frequency[at] / s.ramp, 0.0, anchor)[0], 0.0
            return
        for (height, at), (other, to) in itertools.product(up, down):
            delay = anchor + (frequency[at] - frequency[to]) / (2 * s.ramp)
            yield height + other, *self.nearest(delay, (frequency[at] + frequency[to]) / 2, anchor)

    def sum_tracks(
        self, beam: Samples, anchor: float, width: float, slope: Floats, used: Floats
    ) -> Iterator[tuple[float, float, float]]:
        """Near an anchor, an echo is a tone in each short window. Add the spectra along tracks."""
        s = self.scales
        windows, slope = (
            np.pad(values, (0, -s.samples % s.window), mode).reshape(-1, s.window)  # type: ignore[call-overload]
            for values, mode in ((beam, "constant"), (slope, "edge"))
        )
        spectra = np.abs(np.fft.fft(windows, s.bins)) ** 2 / s.window
        lengths = np.minimum(s.samples - s.window * np.arange(len(slope)), s.window)
        rates = (slope[:, -1] - slope[:, 0]) / np.maximum(lengths - 1, 1)
        tracks = math.ceil(s.tracks * width / s.anchor_spacing)
        offsets = ((np.arange(tracks) + 0.5) / tracks - 0.5) * width
        shifts = np.rint(offsets[:, None] * rates * s.bins).astype(int)
        columns = (shifts[:, :, None] + np.arange(1 if s.still else s.bins)) % s.bins
        sums = spectra[np.arange(len(rates))[:, None], columns].sum(axis=1) - used.sum() / s.window
        heights = np.append(sums.max(axis=1), np.full(c.PEAK_WIDTH, -np.inf))
        for height, at in _peaks(heights, min(c.PEAKS_PER_CHIRP, 1 + tracks // c.TRACKS_PER_PEAK)):
            yield height, anchor + offsets[at], wrap(sums[at].argmax() / s.bins)

    def follow_up(self, candidates: list[tuple[float, float, float]], floor: float) -> list[Match]:
        s, matches = self.scales, []
        best = sorted(candidates, reverse=True)[: c.MAX_CANDIDATES]
        for height, delay, doppler in best:
            if height >= c.CANDIDATE_SHARE * best[0][0] or self.echoes:
                match = self.refine(delay, doppler, s.search_level, len(self.spans.lengths) - 1)
                loud = _excess(match, s.line_level)
                if loud >= floor and self.margin(match) >= c.PROMISING:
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
        around = self.noise_around(match) * (c.LEFTOVER_NOISE if self.echoes else 1)
        around = max(around, self.pedestal(match))
        if not self.echoes and match.energies[s.chirp_level] > c.OBVIOUS_SHARE * match.energy:
            around *= not self.is_steady()
        return self.margin(match, around) >= 1 and self.is_on_both_chirps(match)

    def is_on_both_chirps(self, match: Match) -> bool:
        """A tone on one chirp, paired with a peak of noise on the other, has energy enough too."""
        s = self.scales
        if s.still or not s.ramp or s.samples < s.period - 1:
            return True
        level = min(self.best_level(match, s.line_level), s.chirp_level)
        blocks = self.dechirp(match.delay, match.doppler)
        used = self.in_spans(blocks.used, level)
        middle = (self.in_spans(blocks.time * blocks.used, level) / np.maximum(used, 1))[used > 0]
        odd = np.floor((middle - s.first_turn) / s.turn_spacing).astype(int) % 2
        chirps = np.bincount(odd, self.span_energies(blocks, level) / _noise(match, level) - 1, 2)
        enough = (self.spans.thresholds[level] - match.spans[level]) / 2
        return bool(chirps.min() >= min(c.CHIRP_BALANCE * chirps.max(), enough))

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
        blocks = self.dechirp(match.delay, match.doppler)
        used = self.in_spans(blocks.used, level)
        power = self.span_energies(blocks, level) / used[used > 0]
        return bool(power.var() < c.STEADY_RIPPLE * power.mean() ** 2)

    # Choose the alias.

    def nearest(self, delay: float, doppler: float, to: float) -> tuple[float, float]:
        """Of the aliases on straight ramps, the one nearest to a delay."""
        s = self.scales
        beat = 1.0 if s.still else 0.5
        step = beat / abs(s.ramp)
        count = round((to - delay) / step)
        count += int(delay + count * step < s.first - s.guard) - int(delay + count * step > s.last)
        return delay + count * step, wrap(doppler + count * beat)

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
        near = self.refine(*mirror, s.line_level, len(match.spans) - 1)
        close = near.energies[level] > (1 - c.CLOSE_SHARE) * match.energies[level]
        return (
            near if close or _score(match, level) - _score(near, level) < c.SLOWEST_BONUS else match
        )

    def choose_alias(self, match: Match) -> tuple[Match, bool]:
        """The best reading of the same beats, and whether another in the gate is as good."""
        s = self.scales
        if not s.ramp:
            return self.prefer_near(match) if self.is_mirrored(match.delay) else match, False
        # Over a span in which the phase wanders, an alias could gain by leaving samples out.
        level = min(self.best_level(match), s.chirp_level)
        step = (1.0 if s.still else 0.5) / abs(s.ramp)
        tried: dict[tuple[int, int], Alias] = {}
        signed = self.signed(match.delay)
        readings = self.signs(signed, match.doppler)
        slowest = min(abs(wrap(2 * doppler)) / 2 for _, doppler in readings) + 1 / s.chirp

        def climb(sign: int, start: float, stride: int, low: float, high: float) -> None:
            delay, doppler = readings[sign]
            first, last = math.ceil((low - delay) / step), math.floor((high - delay) / step)

            def score(count: int) -> float:
                if (sign, count) not in tried and len(tried) < c.MAX_ALIASES:
                    shift = 0.0 if s.still else wrap(doppler + count / 2)
                    alias = self.refine(delay + count * step, shift, level, level)
                    slow = (
                        s.prefers_slow
                        and abs(shift) < slowest
                        and not self.is_mirrored(alias.delay)
                    )
                    total = _score(alias, level) + c.SLOWEST_BONUS * slow
                    share = alias.energies[level] / alias.energy
                    tried[sign, count] = Alias(total, share, alias.delay, alias.doppler, slow)
                return tried.get((sign, count), (-math.inf,))[0]

            at = min(max(round((start - delay) / step), first), last)
            while stride and first <= last:
                best = max(at, max(at - stride, first), min(at + stride, last), key=score)
                at, stride = best, stride if best != at else stride // 2

        stride = max(1, round(s.anchor_spacing / step / 2))
        gate, whole = (self.gate_start(), s.far), (s.first - s.guard, s.last)
        ranges = [whole, gate]
        if s.turns and s.last > s.period / 2:
            half = s.period / 2
            ranges = [(-s.period, s.period), (gate[0], min(s.far, half))]
            ranges.append((max(gate[0] - s.period, -half), min(s.far - s.period, -s.guard)))
        for sign in range(len(readings)):
            for ends in ranges:
                start = self.signed(max(tried.values())[2]) if tried else signed
                climb(sign, start, 1 if tried else stride, *ends)
        if not tried:
            return match, False

        def leads(one: Alias, other: Alias, lead: float) -> bool:
            apart = s.period * abs(wrap((one.delay - other.delay) / s.period))
            loss = min(c.TURN_LOSS * s.turns * apart / s.samples, c.MAX_TURN_LOSS)
            loss = max(loss, min(c.JITTER_LOSS * s.turns / s.samples, c.MAX_JITTER_LOSS))
            if s.reference_delay:
                unshared = max(s.turns, 1.0) * apart / s.samples
                chance = c.OVERLAP_DEVIATIONS * math.sqrt(2 * unshared / max(one.score, 1.0))
                loss = min(max(chance, c.CLOSE_SHARE), c.BROAD_SHARE)
            elif not s.turns:
                loss = (
                    c.BROAD_SHARE
                )  # On one ramp that is taken to be straight, only its ends could tell.
            return one.score - other.score >= lead and one.share - other.share >= loss * one.share

        best, inside = max(tried.values()), [a for a in tried.values() if self.in_gate(a.delay)]
        if inside and not leads(best, max(inside), c.LEAD_FROM_OUTSIDE):
            best = max(inside)
        likely = [
            alias for alias in (inside if best in inside else tried.values()) if alias.slowest
        ]
        if likely and not leads(best, max(likely), 0.0):
            best = max(likely)
        ambiguous = best in inside and any(
            not s.reference_delay and abs(best.score - other.score) < c.SLOWEST_LEAD
            if best.slowest > other.slowest
            else not leads(best, other, c.LEAD)
            for other in tried.values()
            if self.gate_start() <= self.fold(other.delay) <= s.wanted
            and self.cells_apart(best[2:], other[2:]) > 1
        )
        return self.refine(
            best.delay, best.doppler, max(level, s.line_level), len(self.spans.lengths) - 1
        ), ambiguous

    def cells_apart(self, one: tuple[float, ...], other: tuple[float, ...]) -> float:
        s = self.scales
        delay = s.period * wrap((one[0] - other[0]) / s.period)
        return float(max(abs(delay) * s.rate, abs(wrap(one[1] - other[1]))) * s.chirp)

    # Subtract.

    def line(self) -> float:
        return float(self.spans.lengths[self.scales.line_level])

    def take(self, match: Match, ambiguous: bool, rivals: list[Match]) -> None:
        s = self.scales
        window = (
            self.spans.lengths[self.best_level(match)] / 2 if self.is_broad(match) else self.line()
        )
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
        phase, _, used = self.phase(echo.delay, echo.doppler)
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
        match = self.match(echo.delay, echo.doppler, self.dechirp(echo.delay, echo.doppler))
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
        phase, _, _ = self.phase(self.fold(delay), doppler)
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
        own, slope, used = self.phase(self.fold(match.delay), match.doppler)
        for echo in self.echoes:
            if (
                self.agreement(beats, self.beats(echo.delay, echo.doppler), cells)
                > c.AGREEING_SHARE
            ):
                return echo
            if faint:
                twice = 2 * self.phase(echo.delay, echo.doppler)[0]
                for twin in [twice - own, twice + own][: 1 + s.real]:
                    energy = self.span_energies(self.sum_blocks(twin, slope, used, s.block), level)
                    if np.sum(energy - _noise(match, level)) > c.SIDEBAND_MIRROR * excess:
                        return echo
        return None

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
            self.beats(other.delay, other.doppler)
            for other in self.echoes
            if echo.power < c.DISTORTION_POWER * other.power and not other.distortion
        ]
        orders = c.REAL_HARMONICS if self.scales.real else c.IQ_HARMONICS
        products = [order * each for each in strong for order in orders]
        products += [a + sign * b for a, b in itertools.permutations(strong, 2) for sign in (1, -1)]
        return any(
            self.agreement(beats, each, c.DISTORTION_CELLS if each.any() else c.OWN_CELLS)
            > c.AGREEING_SHARE
            for each in products
        )

    # Again.

    def settle(self, echoes: list[Echo]) -> None:
        """Each echo was chosen with the weaker ones still in the beam. Choose again without."""
        s = self.scales
        for echo in echoes:
            self.restore(echo)
            match = self.refine(echo.delay, echo.doppler, s.line_level, len(self.spans.lengths) - 1)
            if s.ramp:
                match, echo.ambiguous = self.choose_alias(match)
            echo.delay, echo.doppler = self.fold(match.delay), match.doppler
            self.subtract(echo)

    def is_spent(self, echo: Echo) -> bool:
        """Whether an echo no longer passes the threshold: it was part of one found later."""
        before = self.residual
        self.restore(echo)
        match = self.match(echo.delay, echo.doppler, self.dechirp(echo.delay, echo.doppler))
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
            phase, weights = self.block_phases(blocks, window, noise / (1 + s.real))
            step, deviation = self.solve(blocks, phase, weights, delay)
            delay, doppler = self.fold(delay + step[0]), doppler + step[1]
            # The step's own error is of second order in the beat that it removes.
            if (abs(step[0]) * s.rate + abs(step[1])) * max(window, blocks.length) < c.SETTLED_TURN:
                break
        self.residual = before
        peak = power * (1 + s.real)
        unsure = echo.ambiguous or unresolved
        return Result(delay, wrap(doppler), *deviation, peak / white, math.sqrt(peak), unsure)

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

    def block_phases(self, blocks: Blocks, window: float, noise: float) -> tuple[Floats, Floats]:
        """Each block's unwrapped phase, and one over its variance from additive noise."""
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
        return (smooth + across) / (2 * np.pi), 8 * np.pi**2 * blocks.used * power * clear / noise

    def solve(
        self, blocks: Blocks, phase: Floats, weights: Floats, delay: float
    ) -> tuple[Floats, tuple[float, float]]:
        """The step in delay and Doppler shift, and its deviations."""
        s, index = self.scales, np.arange(len(phase))
        starts = np.flatnonzero(
            (index * blocks.length % s.segment == 0) | (np.diff(blocks.group, prepend=0) != 0)
        )
        ends, weight = np.append(starts[1:], len(phase)), np.add.reduceat(weights, starts)
        means = np.add.reduceat(np.array([blocks.slope, blocks.time, phase]) * weights, starts, 1)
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

        def weigh(amount: float) -> tuple[float, float, Floats, Floats]:
            factor = cholesky((covariance + amount * drift)[pick], lower=True)
            white = solve_triangular(factor, steps, lower=True)
            normal = white.T @ white
            information = normal[:2, :2] * (1 + 1e-12 * np.eye(2)) + np.diag(
                [1e-30, s.still + 1e-30]
            )
            spread = np.linalg.inv(information)
            step = spread @ normal[:2, 2]
            misfit = max(normal[2, 2] - step @ normal[:2, 2], 1e-30) / freedom
            size = np.log(np.diag(factor)).sum() + np.log(np.linalg.det(information)) / 2
            return -size - freedom / 2 * math.log(misfit), misfit, step, np.diag(spread)

        # The model's deviations hold unless the residuals contradict it beyond doubt.
        likelihood, misfit, step, variance = weigh(0.0)
        doubt = math.log(misfit) / (c.MISFIT_DEVIATIONS * math.sqrt(2 / freedom))
        fits = [(likelihood, misfit if abs(doubt) > 1 else 1.0, step, variance)]
        amount = np.trace(covariance) / np.trace(drift) / len(joined) ** 2
        for _ in range(c.DRIFT_TRIALS):
            amount *= c.DRIFT_STEP
            fits.append(weigh(amount))
        odds = np.array([fit[0] for fit in fits])
        if doubt > 1 or odds.max() > likelihood + c.DRIFT_EVIDENCE:
            # One beam shows the size of a drift only roughly, so take the mean over all sizes.
            odds = np.exp(odds - odds.max())
            step = odds @ [fit[2] for fit in fits] / odds.sum()
            variance = (odds @ [np.sqrt(fit[1] * fit[3]) for fit in fits] / odds.sum()) ** 2
        else:
            variance = fits[0][1] * variance
        return step, (math.sqrt(variance[0]), math.sqrt(variance[1]) * (not s.still))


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
