"""One reader a format. Each gives the channels of a file, and knows nothing of beams."""
