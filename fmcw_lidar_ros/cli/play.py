"""`fmcw-lidar play`: publish a bag's I/Q, metadata and time, as `ros2 bag play --clock` would."""

import argparse
import contextlib
import functools
import math
import sys
import time

from fmcw_lidar_ros.config.driver_settings import PLAYBACK_RATES
from fmcw_lidar_ros.formats.bags.reader import BagReader
from fmcw_lidar_ros.inputs.errors import InputError
from fmcw_lidar_ros.inputs.settings import Spec, convert
from fmcw_lidar_ros.view.address import add_view_arguments, view_address
from fmcw_lidar_ros.view.process import view_process

_SUBSCRIBER_WAIT = 5.0  # Seconds, after which it plays even to nobody.
# DDS never says that discovery is over. Even with one estimator ready, it may find a recorder or
# another estimator most of a second later, and those would miss the start of the bag.
_DISCOVERY_WAIT = 1.0
_LOOP_PAUSE = 0.3  # Lets a scan that the bag's end cuts short go out before time turns back.


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("bag", help="a bag's folder, or one of its .mcap or .db3 files")
    parser.add_argument("--rate", default=1.0, help="speed, over the recorded one (default: 1)")
    parser.add_argument("--loop", action="store_true", help="play again and again")
    parser.add_argument("--start", default=0.0, metavar="SECONDS", help="skip this much of the bag")
    parser.add_argument("--namespace", help="which sensor to play, from a bag of several")
    add_view_arguments(parser)


def run(args: argparse.Namespace) -> None:
    from fmcw_lidar_ros.ros.launch.session import Session

    rate = convert("--rate", args.rate, 1.0, Spec("", *PLAYBACK_RATES))
    start = convert("--start", args.start, 0.0, Spec("", 0.0, 1e9))
    bag = BagReader(args.bag)
    topics = bag.sensor_topics(args.namespace)
    address, viewer = view_address(args), None
    with Session("player") as session, contextlib.ExitStack() as stack:
        if address is not None:
            words = args.bag, topics.namespace, address, str(start), str(rate)
            command = [sys.executable, "-m", "fmcw_lidar_ros.view.stored", *words]
            viewer = stack.enter_context(view_process(command))
        from fmcw_lidar_ros.ros.transport.bags import Player
        from fmcw_lidar_ros.ros.transport.readiness import starting_estimators

        player = Player(session.node, bag, topics)
        starting = functools.partial(starting_estimators, session.node, topics.namespace or "/")
        session.wait(_SUBSCRIBER_WAIT, until=lambda: player.has_subscribers() or bool(starting()))
        session.wait(_DISCOVERY_WAIT)
        if names := starting():
            print(f"waiting for {', '.join(names)} to be ready", flush=True)
            session.wait(math.inf, until=lambda: not starting())
        if not session.wait(_SUBSCRIBER_WAIT if names else 0.0, until=player.has_subscribers):
            return
        is_seen = player.has_subscribers() or viewer
        hint = "" if is_seen else "; run estimator_node to make clouds of it"
        print(f"playing {', '.join(topics.iq)}{hint}", flush=True)
        while True:
            for _ in player.play(rate, start):
                if session.interrupted:
                    return
            if not player.messages:
                raise InputError(f"{args.bag} has no I/Q from {start:g} s on")
            if not args.loop:
                break
            time.sleep(_LOOP_PAUSE)
        player.finish()
        print(f"played {player.messages} I/Q messages", flush=True)
        if viewer:
            session.wait(math.inf, until=lambda: viewer.poll() is not None)
