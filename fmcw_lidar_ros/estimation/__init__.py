"""From samples to range and velocity."""
