"""Real nodes in real processes, and a node in the test's own process that watches them.

Import the fixture by name: `from ros_harness import ros  # noqa: F401`. Then, in a test:

    clouds = ros.listen(PointCloud2, "points")
    ros.start("simulator_node", scene="street", source=...)
    ros.wait(lambda: len(clouds) >= 3)

Each test gets a namespace of its own, in a ROS domain that this process has to itself.
"""

import fcntl
import functools
import itertools
import os
import posixpath
import signal
import socket
import tempfile
import time
from pathlib import Path

import pytest

from fmcw_lidar_ros.ros.launch.dds import confine
from fmcw_lidar_ros.ros.launch.processes import kill, spawn, stop
from fmcw_lidar_ros.ros.launch.session import unsubscribe

confine(os.environ)  # Importing rclpy loads the middleware.
rclpy = pytest.importorskip("rclpy")

from diagnostic_msgs.msg import DiagnosticArray  # noqa: E402
from rcl_interfaces.srv import GetParameters  # noqa: E402
from rclpy.executors import SingleThreadedExecutor  # noqa: E402
from rclpy.signals import SignalHandlerOptions  # noqa: E402

from fmcw_lidar_ros.ros.launch.wiring import NodeProcess  # noqa: E402

PATIENCE = 240.0  # The first run compiles, perhaps on a busy machine.
_numbers = itertools.count()


@functools.cache
def claim_domain():
    """A domain that no other test process has, for as long as this one lives."""
    for domain in range(60, 100):
        lock = os.open(Path(tempfile.gettempdir(), f"fmcw_test_domain_{domain}"), os.O_CREAT, 0o644)
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            os.close(lock)
        else:
            return domain
    raise RuntimeError("all test domains are taken")


def free_port(kind=socket.SOCK_STREAM):
    with socket.socket(type=kind) as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


class Ros:
    def __init__(self, folder):
        os.environ["ROS_DOMAIN_ID"] = str(claim_domain())
        os.environ["ROS_LOG_DIR"] = str(folder)
        self.namespace = f"/test_{os.getpid()}_{next(_numbers)}"
        self._folder, self._logs, self._clients = folder, {}, {}
        self._context = rclpy.Context()
        rclpy.init(args=[], context=self._context, signal_handler_options=SignalHandlerOptions.NO)
        self.node = rclpy.create_node("watcher", namespace=self.namespace, context=self._context)
        self._executor = SingleThreadedExecutor(context=self._context)
        self._executor.add_node(self.node)
        self._reports = self.listen(DiagnosticArray, "/diagnostics")

    def start(self, executable, *arguments, namespace=None, **parameters):
        """Run one of our nodes. Give dotted parameters as `**{"scan.rings": 4}`."""
        plan = NodeProcess(executable, parameters, namespace or self.namespace)
        return self.spawn([*plan.command(), *map(str, arguments)])

    def spawn(self, command):
        log = self._folder / f"process_{len(self._logs)}.txt"
        with log.open("wb") as output:
            process = spawn([str(word) for word in command], output=output)
        self._logs[process] = log
        return process

    def output(self, process):
        return self._logs[process].read_text(errors="replace")

    def listen(self, kind, topic, qos=100):
        """A list that fills with the topic's messages while the test waits."""
        messages = []
        self.node.create_subscription(kind, topic, messages.append, qos)
        return messages

    def wait(self, condition, timeout=PATIENCE):
        """Spin until `condition()` is true, and return it."""
        deadline = time.monotonic() + timeout
        while not (result := condition()):
            ended = (process for process in self._logs if process.poll())
            if time.monotonic() > deadline or any("Traceback" in self.output(p) for p in ended):
                logs = "\n".join(self.output(process)[-3000:] for process in self._logs)
                pytest.fail(f"a process crashed, or {timeout:g} s went by\n{logs}")
            self._executor.spin_once(0.02)
        return result

    def spin(self, seconds):
        until = time.monotonic() + seconds
        self.wait(lambda: time.monotonic() >= until)

    def call(self, kind, service, **request):
        """Send a request once, to a service that is named `<node>/<name>`."""
        if service not in self._clients:
            self._clients[service] = self._connect(kind, service)
        self.wait(self._clients[service].service_is_ready)
        reply = self._clients[service].call_async(kind.Request(**request))
        self.wait(reply.done)
        return reply.result()

    def _connect(self, kind, service):
        """A client that the server knows. Fast DDS drops the reply to one that it does not yet.

        DDS tells of readers in the order that they were made. So a harmless request, from a later
        client, is sent until it is answered.
        """
        client = self.node.create_client(kind, service)
        probe = self.node.create_client(
            GetParameters, f"{posixpath.dirname(service)}/get_parameters"
        )
        replies = []

        def is_answered():
            if probe.service_is_ready():
                replies.append(probe.call_async(GetParameters.Request()))
            self.spin(0.05)
            return any(reply.done() for reply in replies)

        self.wait(is_answered)
        return client

    def statuses(self, name):
        """All diagnostics of a node so far, each as a dict of numbers and a `message`."""
        name = name if name.startswith("/") else f"{self.namespace}/{name}"
        return [
            {"message": status.message, "level": status.level}
            | {pair.key: float(pair.value) for pair in status.values}
            for report in self._reports
            for status in report.status
            if status.name == name
        ]

    def status(self, name, condition=bool):
        """Wait for a report that meets the condition."""
        return self.wait(lambda: next(filter(condition, reversed(self.statuses(name))), None))

    def kill(self, process):
        kill(process)

    def close(self):
        unsubscribe(self.node)
        for client in list(self.node.clients):  # Each subscribes to its replies.
            self.node.destroy_client(client)
        for process in self._logs:
            if process.poll() is None:  # Its whole group: `ros2 launch` would leave its nodes.
                os.killpg(process.pid, signal.SIGTERM)
        stop(self._logs, patience=10.0)
        self._executor.shutdown()
        self.node.destroy_node()
        self._context.shutdown()


@pytest.fixture
def ros(tmp_path):
    harness = Ros(tmp_path)
    yield harness
    harness.close()
    for process in harness._logs:
        assert "Traceback" not in harness.output(process), harness.output(process)
