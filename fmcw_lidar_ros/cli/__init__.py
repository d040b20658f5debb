"""The fmcw-lidar command, one module for each subcommand."""
