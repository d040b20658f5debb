"""`python -m fmcw_lidar_ros` is the fmcw-lidar command."""

import sys

from fmcw_lidar_ros.cli.main import main

sys.exit(main())
