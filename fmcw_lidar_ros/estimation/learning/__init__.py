"""Learn what the beams of a stream share: the sweep, the laser, the clock and the receiver."""
