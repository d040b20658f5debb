"""The fmcw-lidar command, one module per subcommand.

Private: the public API is what `fmcw_lidar_ros` exports.
"""
