"""The options of the commands that run the simulator offline."""

import argparse

from fmcw_lidar_ros.config.config import Config, load_config
from fmcw_lidar_ros.inputs.errors import InputError

_MAX_SCANS = 10**7


def add_scene_options(parser: argparse.ArgumentParser, scans: int) -> None:
    """Add --scene, --config, --seed, and --scans with the default `scans`."""
    parser.add_argument(
        "--scene", help="street (default), highway, warehouse, tunnel, or a scene file"
    )
    parser.add_argument("--config", metavar="FILE", help="a ROS 2 parameter file")
    parser.add_argument("--scans", type=int, default=scans, help=f"how many (default {scans})")
    parser.add_argument("--seed", type=int, help="seed of all noise (default 0)")


def scene_config(args: argparse.Namespace) -> Config:
    """The config file's settings, overruled by those options."""
    if not 1 <= args.scans <= _MAX_SCANS:
        raise InputError(f"--scans is {args.scans}, outside 1 to {_MAX_SCANS}")
    flags = {"scene": args.scene, "seed": args.seed}
    return load_config(args.config, {k: value for k, value in flags.items() if value is not None})
