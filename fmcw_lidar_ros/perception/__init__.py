"""From frames to scans, clouds, laser scans and ego velocity."""
