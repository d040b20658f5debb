"""From the channels of a file to its beams."""
