"""The shortcut for the commonest beam: one echo in I/Q, on a known sweep that turns."""
