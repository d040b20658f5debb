"""Pictures of beams, clouds and captures, and the progress bar. Nothing here measures."""
