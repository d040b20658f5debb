"""The decisions' constants, which the kernels and `reference.py` share.

docs/algorithm.md has the glossary. A value that no comment derives was fitted: under "Several
echoes" on the benches of `benchmark --only benches`, and otherwise on those of `reproduce --only
flaws`. A rule that those seldom need has a bench of its own in test_iff_rules.py.
"""

# Cleaning.
# Over the mean: 5.5 deviations of real noise, which one sample in 20 million has.
WILD_POWER = 30.0
WILD_ROUNDS = 4  # Each finds samples that far greater ones had hidden.
LEAST_AREA = 0.01  # Of the I/Q ellipse, where a circle has 0.25: one channel 20 dB below the other.

# Scales. Sums of an echo that may be incoherent end at this phase noise, in cycles squared, which
# is 0.7 rad from end to end. A block is a third of that time.
COHERENT, BLOCKS_IN_COHERENCE = 0.012, 3
# An echo may be measured so far past the ends of the delays: a peak's half width, and a quarter
# more, but at most this share of them.
GUARD_CELLS, GUARD_SHARE = 1.25, 0.02

# Search.
MAX_CANDIDATES = 6  # Two echoes, their two trades of chirps, and two peaks of noise.
PEAKS_PER_CHIRP = 3  # Enough to pair up two echoes and a sideband.
TRACKS_PER_PEAK = 16  # Fewer about an anchor have room for one echo only.
PEAK_WIDTH = 3  # Bins or tracks on either side of a peak that are part of it: 1.5 to 2 resolutions.
CANDIDATE_SHARE = 0.5  # Of the best one's excess over noise. Grids cost a peak less than half.
# Alias and grid may cost a candidate this much of its energy, so it is followed up from here.
FOLLOW_UP_MARGIN = 0.5
# Noise shortens each step of a climb from short windows. A match under this margin climbs again.
SAFE_MARGIN = 2.0
TRACE_MARGIN = 0.9  # Once refined, a match must have this much to be worth a search past the gate.
# The sample variance of the power of white noise scatters by 2 / sqrt(samples) of its mean.
RIPPLE_DEVIATIONS = 4 * 2.0
SHORTEST_PIECE = 0.2  # Of a chirp. A shorter one at the end of a beam is not worth a transform.
# Every other anchor is enough for a peak under the first share of the threshold, which is noise, or
# over the second, which no mismatch can hide. Gates with few anchors get them all.
FAINT_PEAK, CLEAR_PEAK, FEW_ANCHORS = 0.65, 2.5, 2
GRID_SHARE = 0.25  # An echo keeps this much of its energy on the grid, even if it is a little bent.
BRIEF_TURN = 0.25  # Of a chirp. With longer delays, the turns themselves leave traces.

# Refinement.
STEP_RIDGE = 2e-3  # Shortens a step by 1%, but bounds it where delay and Doppler shift look alike.
SPAN_RIDGE = 2e-3  # Well over the error of polynomial sines, for a real beat near zero.
COHERENCE_LOST = 0.5  # Spans stop growing once they score less than this share of the best.

# Detection.
SIGNAL_SHARE = 0.15  # A beam with this much of its energy in one line is not empty.
# On either chirp an echo has this share of its energy on the other, or half the threshold.
CHIRP_BALANCE = 0.25
WHITENED_NOISE = 2.0  # Over the mean: a reflection's phase noise lies on one side in each chirp.
# Noise counts as white beside a line unless it is this many deviations over the beam's mean, in
# the band of `noise_level` or in one four times as wide.
NEAR_COLOUR, WIDE_COLOUR = 3.0, 2.0
EVEN_RIPPLE = 0.4  # An echo that fills half of its spans has 1, and one at 7 dB in each has this.
STEADY_RIPPLE = 0.3  # The power of noise has a ripple of 1, that of an echo 0.
STEADY_BEAM = 0.35  # The same for single samples: one real echo has 0.25, and two equal have 0.5.
STEADY_SPANS = 32  # With this many, noise has less ripple than that once in a billion.

# Choice among aliases.
LEAD = 4.0  # Odds of 50 to 1.
LEAD_FROM_OUTSIDE = 6.0  # The range gate is the user's word, so it takes 400 to 1 to overrule it.
# One of hundreds of aliases may lead by that much by chance. Open space needs more.
LEAD_FOR_OPEN_SPACE = 2 * LEAD_FROM_OUTSIDE
# One photodiode cannot sign a beat. Where the turns do not either, the slowest reading wins,
# and a near echo wins over one that is almost a period late.
SLOWEST_BONUS, SLOWEST_LEAD = 4.0, 2.0
# A wrong alias loses twice its error in delay at each turn. A lead of under a seventh of that
# comes from a turn that is not as described.
TURN_LOSS, MAX_TURN_LOSS = 0.3, 0.1
# A trigger that is a few samples off costs the right alias a block at each turn, which may count
# thrice. A short beam has no room for that doubt: its aliases differ by little more.
JITTER_LOSS, MAX_JITTER_LOSS = 48.0, 0.008
# Two aliases overlap different parts of a measured sweep, and the noise there favours either.
OVERLAP_DEVIATIONS = 3.0
# If the samples in which two aliases differ hold less than this score, a lead is more often an
# accident of the fit, and must be the second figure. The shorter of unlike ramps needs the third.
TELLING_SCORE, ALIKE_LEAD, MINOR_CHIRP = 3.0, 12.0, 10.0
TELLING_SHARE = 0.05  # Of a beam. Aliases that differ in more do so outside any flawed turn too.
# An echo may fade just at a turn. So the reading of an FFT stands if another leaves this much more.
FADED_TURN_LOSS = 0.1
# Its trigger may also be off by so many samples, up to a quarter of the way to an alias.
MAX_SHIFT, SHIFT_PENALTY = 6, 2.0
# The gap between an echo's two beats is sought this share of a chirp to either side.
MAX_TRIGGER_ERROR = 1 / 8
# It must lead by `LEAD`, and by as much again for the fifty or so places that are tried. From the
# second figure on it makes a beam ambiguous, which costs under 1% of the weakest far echoes.
GAP_LEAD, GAP_DOUBT = 2 * LEAD, 6.0
GAP_SHARE = 0.4  # A gap that is one alias too long leaves out the echo there; at least this of it.
TONE_PHASE = 1 / 6  # Cycles. A sample that is further off a tone's phase lowers its energy.
# An alias misfits its turns if it lacks this share of their energy, and this much of it.
TRIGGER_LOSS, TRIGGER_LEAD = 0.2, 2 * LEAD
# The trigger is then measured up to so many samples off, as if the echo were up to so many aliases
# later, on a grid with so many points to the half width of its peak.
MAX_TRIGGER, TRIGGER_ALIASES, TRIGGER_POINTS = 12.0, 4, 3
TRIGGER_GAIN = 14.0  # In score. Phase noise gives a flawless beam as much about once in 10,000.
CLOSE_SHARE = 0.03  # Readings whose energies differ by less are told apart by phase noise alone.
# A match that has this share of its power on either side of its turns, and this much energy there,
# leads its aliases by far more than `LEAD`. They are not tried.
FILLED_SHARE, FILLED_ENERGY = 0.6, 20.0
LINE_SHARE = 0.8  # Of an echo, in its line. One whose sweep is bent by 0.5% has less.
SHORT_TURN = 1.0  # Cycles. A turn that bends the phase by less hardly differs from a steady beat.
MIRROR_CYCLES = 1.5  # A real beat and its mirror image must part by this much there.
TURN_STEPS = 4  # Aliases that are tested so. On short chirps, an anchor is at most that far off.
MAX_ALIASES = 160  # That are scored for one match, which bounds its time.
# Where a turn holds the first score, all aliases are tried that short spans put within the second.
UNEVEN_SCORE, SHORT_MARGIN = 2.0, 6.0
UNEVEN_STEPS = 4  # Finer than a climb's, since the right alias may then stand alone.
MAX_MISSES = 2  # Aliases in a row that have no chance. Noise closes a single one now and then.
SPANS_AT_A_TURN = 3.0  # One that is out of phase costs twice its share, and noise adds to that.

# Several echoes.
EXTRA_COMPONENTS = 8  # Echoes outside the gate, and distortion.
RIVAL_POWER = 0.25  # An echo with this share of another's power may have traded a chirp with it.
SAME_VELOCITY_BONUS = 6.0  # Two velocities agree by chance in one cell of some hundreds.
ALIAS_REMAINDER = 0.3  # Subtracting an echo leaves less than this of its alias.
BROAD_SHARE = 0.5  # An echo with less of its energy in its line is broad.
PEDESTAL_CELLS = 7.0  # The wings of a broad line have peaks out to here, which have no twin.
INCOHERENT = 0.075  # Cycles squared of phase noise over the delay: a twentieth stays coherent.
OWN_LINEWIDTHS = 4.0  # An incoherent echo's line has fallen by 12 dB this far from its centre.
UNRESOLVED_CELLS = 1.5  # Two beats this close on one chirp cannot be measured apart.
# Subtraction leaves a dip amid humps of phase noise, this far over their mean.
LEFTOVER_NOISE = 1.5
OFFSET_ROUNDS = 12  # Each halves what a slow beat and the offset take from each other.
OWN_CELLS = 3.0  # Speckle and a swing of the laser's power spread an echo this far.
SIDEBAND_MIRROR = 0.3  # A sideband has a twin across its carrier, with at least this of its energy.
LINE_CONTRAST = 150.0  # No peak of phase noise stands this far over its surroundings.
# Distortion lies at least 12 dB below its echo, and within half a cell of a multiple of its beat.
DISTORTION_POWER = 10**-1.2
DISTORTION_CELLS = 0.5
# 0 is the receiver's offset, which may drift as an echo's power does.
REAL_HARMONICS = (0, 2, 3, -2, -3)
IQ_HARMONICS = (0, -1, 2, 3, -3)  # -1 is from imbalance, -3 from clipping.
AGREEING_SHARE = 0.6  # More than one chirp of two, but not the turns.
MAX_RETRIES = 4  # Each halves an echo's window, from a line's span to a sixteenth of it.

# Fit.
TRACKING_SNR = 10.0  # In a window, below which its phase begins to slip cycles.
FIT_PASSES = 5  # At most. They end as `SETTLED_TURN` says.
MIRROR_RIDGE = 0.05  # Steadies the split of echo and mirror image where the beat is near zero.
DRIFT_STEP = 4.0  # Between the variances of drift that are tried.
DRIFT_TRIALS = 7  # With the model that has no drift, they fill half a vector.
TRIGGER_TURN = 0.5  # Cycles that a late trigger or a slow amplifier may add at each turn.
NEGLIGIBLE = 10.0  # A model that scores this much less than the best adds nothing to the mean.
BLOCKS_PER_WINDOW = 4  # At least, where blocks are lengthened to save time.
DRIFT_EVIDENCE = 3.0  # Passed by chance in under 1% of beams.
MAX_SNR = 1e7  # Single precision and polynomial sines allow no more.
SETTLED_TURN = 0.05  # Cycles over a window. A step's own error is of second order in this.
LONG_WINDOW = 4.0  # An echo's power changes more slowly than its phase.
DEEPEST_FADE = 0.05  # Below this share, a block's measured power is mostly noise.
MISFIT_DEVIATIONS = 3.0  # Of the log of the misfit: passed by chance in one beam of 400.
WHOLE_PERIOD = 1.9  # Turns. With fewer, speckle cannot be told from a swing of the laser's power.
CLEAR_DEVIATIONS = 8.0  # An echo's power is read in the shortest spans that give it to 0.5 dB.
