"""What can be wrong with a beam's reference."""

import enum


class Fault(enum.IntEnum):
    NONE = 0
    MISSING = 1
    CLIPPED = 2
    ALIASED = 3
    WRONG_SPAN = 4


FAULT_MESSAGES = {
    Fault.MISSING: "the reference is missing: its channel shows no fringes above the noise",
    Fault.CLIPPED: "the reference is clipped: lower its gain",
    Fault.ALIASED: (
        "the reference is aliased: its beat reaches half the sample rate; "
        "use a shorter interferometer or a slower sweep"
    ),
    Fault.WRONG_SPAN: (
        "the reference shows another sweep than the config: check sensor.reference_delay, "
        "sensor.bandwidth, sensor.trigger_delay and, for I and Q, sensor.swap_iq"
    ),
}
