"""The simulator node: plays a lidar on a TCP port, in real time, and can be driven."""

import itertools
import math
import threading
import time
from collections.abc import Iterable

from geometry_msgs.msg import Twist, TwistStamped
from rclpy.node import Node

from fmcw_lidar_ros.config.driver_settings import parse_address
from fmcw_lidar_ros.config.simulation import build_simulator
from fmcw_lidar_ros.device.server import DeviceServer
from fmcw_lidar_ros.inputs.errors import InputError
from fmcw_lidar_ros.ros.log import INFO, Warner, log
from fmcw_lidar_ros.ros.nodes.ground_truth import GroundTruth
from fmcw_lidar_ros.ros.nodes.parameters import Parameters, init_node
from fmcw_lidar_ros.ros.runner import run, start_thread
from fmcw_lidar_ros.sensor.frame import Frame, move_frame

_MOTION_RATE = 50.0  # Of odometry, the IMU, TF and /clock, at least, in Hz.
_COMMAND_TIMEOUT = 0.5  # Seconds of silence on cmd_vel after which the vehicle stops.
_MAX_COMMAND = 1e3  # m/s or rad/s. No vehicle does more, and the ray caster must stay finite.
_MAX_LAG = 0.5  # Seconds behind real time that are still made up for.
_JOIN_TIME = 1.5  # Longer than a stalled driver can hold up a send.


class SimulatorNode(Node):
    """Simulates on a thread of its own, while the executor takes `cmd_vel`."""

    def __init__(self) -> None:
        init_node(super().__init__, "simulator")
        parameters = Parameters(self, "simulator", "sensor", "scan")
        config = parameters.config
        address = parse_address(config.driver.source)
        if address is None or address.scheme != "tcp":
            raise InputError(f"source is '{config.driver.source}'; the simulator needs tcp://")
        self._simulator = simulator = build_simulator(config)
        parameters.declare(simulator.description)  # The scene may bring a scan pattern.
        self._server = DeviceServer(simulator.description, address.port, address.host)
        log(self, INFO, "loading the simulator's code; a first start compiles it")
        next(simulator.frames(simulator.look(0), 0))
        self._truth = GroundTruth(self, config, simulator)
        self._rate = simulator.description.scan.rate
        self._own_clock = config.simulator.publish_clock
        self._command: tuple[float, float, float] | None = None
        self._commanded = self._now = 0.0  # In the scene's time.
        self._command_warner, self._lag_warner = Warner(self), Warner(self)  # A thread each.
        self._started = time.monotonic()
        self._epoch_ns = 0 if self._own_clock else time.time_ns()
        self.create_subscription(Twist, "cmd_vel", self._take_command, 1)
        self.create_subscription(
            TwistStamped, "cmd_vel_stamped", lambda stamped: self._take_command(stamped.twist), 1
        )
        self._stopping = threading.Event()
        self._thread = start_thread(self._play)
        log(self, INFO, f"serving {config.simulator.scene} on {config.driver.source}")

    def destroy_node(self) -> None:
        self._stopping.set()
        self._thread.join(_JOIN_TIME)
        self._server.close()
        super().destroy_node()

    def _take_command(self, twist: Twist) -> None:
        command = twist.linear.x, twist.linear.y, twist.angular.z
        if all(abs(value) <= _MAX_COMMAND for value in command):
            self._command, self._commanded = command, self._now
        else:
            self._command_warner.warn(f"ignored cmd_vel {command}", subject="cmd_vel")

    def _play(self) -> None:
        number = int(self._own_clock)  # To tf, a stamp of zero means "the latest".
        for count in itertools.count():
            if self._stopping.is_set():
                return
            if self._command is not None:
                silent = self._now - self._commanded > max(_COMMAND_TIMEOUT, 1 / self._rate)
                self._simulator.steer(number, *((0.0, 0.0, 0.0) if silent else self._command))
            self._play_scan(number, count)
            number = self._catch_up(number + 1)

    def _play_scan(self, number: int, count: int) -> None:
        """Send each frame when its last beam is due, and the vehicle's motion in between."""
        start, period = number / self._rate, 1 / self._rate
        stamp_ns = self._to_stamp(start)
        steps = 2 * math.ceil(_MOTION_RATE / self._rate / 2)  # Even, to meet the twist's stamp.
        ticks = [start + period * step / steps for step in reversed(range(steps))]
        self._wait_until(start, ticks)
        frames: Iterable[Frame] = ()
        if self._server.connected() or self._truth.wants_points:
            truth = self._simulator.look(number)
            self._truth.publish_points(truth, stamp_ns)
            frames = self._simulator.frames(truth, stamp_ns) if self._server.connected() else ()
        for frame in frames:
            if not self._wait_until(start + float(frame.time[-1]), ticks):
                return
            self._server.send(move_frame(frame, count, stamp_ns))
        self._wait_until(start + period, ticks)

    def _wait_until(self, due: float, ticks: list[float]) -> bool:
        """False if the node is stopping. Uses up the ticks that pass, from the list's end."""
        while True:
            is_tick = bool(ticks) and ticks[-1] <= due
            self._now = ticks.pop() if is_tick else due
            if self._stopping.wait(max(0.0, self._started + self._now - time.monotonic())):
                return False
            if not is_tick:
                return True
            self._truth.publish_motion(self._now, self._to_stamp(self._now))

    def _catch_up(self, number: int) -> int:
        """The next scan to play. If too slow, slow the clock if it is ours, or else skip ahead."""
        lag = time.monotonic() - self._started - number / self._rate
        if lag < _MAX_LAG:
            return number
        self._lag_warner.warn("cannot simulate in real time")
        if self._own_clock:
            self._started += lag
            return number
        return number + int(lag * self._rate)

    def _to_stamp(self, scene_time: float) -> int:
        return self._epoch_ns + round(scene_time * 1e9)


def main() -> None:
    run(SimulatorNode)


if __name__ == "__main__":
    main()
