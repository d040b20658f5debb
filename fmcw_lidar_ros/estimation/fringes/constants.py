"""The limits by which fringes are judged."""

# The power's variance over its squared mean is 1 for noise, and this for fringes 6 dB above it.
MOST_FLICKER = 0.36
# A cycle may slip where the power dips to this share of its mean, or a step errs by this much.
FADE, JUMP = 0.03, 0.4
# A real beat below this share of the expected one may have changed direction unseen.
STALL = 0.25
# A real beat has reached half the sample rate if it averages this over a share of a chirp.
NYQUIST_BEAT, NYQUIST_SHARE, LEAST_NYQUIST_STEPS = 0.475, 0.01, 12
# The mean cosine of the steps' errors is 0.53 for white noise, and above this for fringes.
REGULAR = 0.8
# Neighbouring steps vote on the direction of an I/Q beat, against the nominal one.
VOTING_STEPS, CLEAR_VOTE = 5, 0.1
# A faster beat that seems reversed may only have bent past half the sample rate.
FASTEST_VOTE = 0.4
# This near a turn, a flyback or an end, the Hilbert transform mixes the beat with its mirror.
GUARD_FRINGES = 1.0
# A beat has clearly fallen to zero if it averages less than this share of the typical one.
STANDSTILL = 0.4
# A reference is missing unless this share of it can be read.
LEAST_SHARE = 0.3
# Bend changes the span by some percent; this factor takes a wrong setting.
SPAN_FACTOR = 2.0
