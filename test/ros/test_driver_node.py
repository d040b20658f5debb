import math
import os
import re
import signal
import socket
import sys
import time
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import psutil
import pytest
import yaml
from live_data import (
    SMALL,
    SMALL_PARAMETERS,
    Device,
    beams_of,
    datagrams,
    gnuradio_datagrams,
    send_datagrams,
    whole_scan,
    write_capture,
)
from ros_harness import free_port, ros  # noqa: F401

# isort: split
from lifecycle_msgs.msg import Transition
from lifecycle_msgs.srv import ChangeState, GetState
from rcl_interfaces.srv import DescribeParameters, ListParameters, SetParameters
from rclpy.parameter import Parameter
from sensor_msgs.msg import PointCloud2
from std_msgs.msg import String

from fmcw_lidar_ros.config.config import parameters
from fmcw_lidar_ros.formats.iq.decoder import IqDecoder
from fmcw_lidar_ros.formats.iq.metadata import decode_metadata
from fmcw_lidar_ros.formats.point_cloud import read_table, stamp_ns
from fmcw_lidar_ros.ros.transport.topics import LATCHED
from fmcw_lidar_ros.simulation.echo import synthesize


def start_udp(ros, scheme, **settings):
    """Driver and estimator, once all is connected: UDP sends nothing twice."""
    port, clouds = free_port(socket.SOCK_DGRAM), ros.listen(PointCloud2, "points")
    source = f"{scheme}://127.0.0.1:{port}"
    ros.start("combined_node", source=source, stamp="device", **SMALL_PARAMETERS, **settings)
    ros.status("driver")
    ros.status("estimator", lambda status: status["message"] == "waiting for I/Q")
    return port, clouds


def test_udp_with_lost_doubled_reordered_and_garbage_packets(ros, rng):
    port, clouds = start_udp(ros, "udp", max_delay=1.0)
    for number in range(3):
        packets = datagrams(whole_scan(number), 1600)  # Two for each beam.
        lying = packets[0][:8] + b"\xff\xff\xff\x7f" + packets[0][12:]
        kept = [p for index, p in enumerate(packets) if index not in (10, 11, 41, 95)]
        mixed = [*kept, *kept[20:24], lying, rng.bytes(200), b""]
        send_datagrams(port, [mixed[index] for index in rng.permutation(len(mixed))])
        # Each comes with no later scan to push it out.
        ros.wait(lambda: len(clouds) > number)  # noqa: B023
    for number, cloud in enumerate(clouds):
        assert beams_of(cloud) == [beam for beam in range(48) if beam not in (5, 20, 47)]
        assert stamp_ns(cloud.header) == whole_scan(number).stamp_ns
    ros.status("driver", lambda s: (s["lost_beams"], s["bad_packets"]) == (9, 9))
    ros.status("estimator", lambda s: s["lost_beams"] == 9)


def test_a_gnuradio_stream_finds_its_beams_again_after_a_loss(ros):
    port, clouds = start_udp(ros, "gnuradio", sample_format="int16")
    packets = gnuradio_datagrams([whole_scan(0), whole_scan(1)])
    send_datagrams(port, packets[:10] + packets[17:105])  # Bytes 14,640 to 24,888 are lost.
    ros.wait(lambda: clouds)
    ros.spin(0.1)
    send_datagrams(port, [*packets[105:], b"", b"", b""])
    ros.wait(lambda: len(clouds) >= 2)
    assert beams_of(clouds[0]) == [0, 1, 2, 3, *range(8, 48)]
    assert beams_of(clouds[1])[-47:] == list(range(1, 48))


def test_the_manuals_device_is_understood(ros):
    page = (Path(__file__).parents[2] / "docs" / "hardware.md").read_text(encoding="utf-8")
    port, clouds = free_port(socket.SOCK_DGRAM), ros.listen(PointCloud2, "points")
    pattern = {"scan.columns": 16, "scan.rings": 4}
    ros.start("combined_node", source=f"udp://127.0.0.1:{port}", **pattern)
    program = re.search("```python(.*?)```", page, re.S)[1].replace("7360", str(port))
    device = ros.spawn([sys.executable, "-c", program])
    points = read_table(ros.wait(lambda: [cloud for cloud in clouds if cloud.width == 64])[0])
    np.testing.assert_allclose(np.linalg.norm([points[a] for a in "xyz"], axis=0), 30, atol=0.01)
    np.testing.assert_allclose(points["velocity"], 0, atol=0.01)

    ros.kill(device)
    pointed = "struct.pack('<3f', 0.5 - beam / 64, 0, beam // 4 / 1000) + "
    program = program.replace("payload = ", f"payload = {pointed}").replace(", 3, 1, ", ", 3, 9, ")
    ros.spawn([sys.executable, "-c", program])
    ros.wait(lambda: clouds[-1].width == 64 and not (read_table(clouds[-1])["z"]).any())
    points, beam = read_table(clouds[-1]), np.arange(64)
    np.testing.assert_allclose(points["y"], 30 * np.sin(0.5 - beam / 64), atol=0.01)
    np.testing.assert_allclose(points["time"], beam // 4 / 1000, atol=1e-8)


def test_a_lifecycle_manager_runs_it_and_parameters_change_it(ros):
    def change(transition):
        return ros.call(ChangeState, "driver/change_state", transition=Transition(id=transition))

    def set_parameter(key, value):
        changes = [Parameter(key, value=value).to_parameter_msg()]
        return ros.call(SetParameters, "driver/set_parameters", parameters=changes).results[0]

    port = free_port(socket.SOCK_DGRAM)
    iq, metadata = ros.listen(PointCloud2, "iq"), ros.listen(String, "metadata", LATCHED)
    ros.start("driver_node", source=f"udp://127.0.0.1:{port}", autostart=False, **SMALL_PARAMETERS)
    assert ros.call(GetState, "driver/get_state").current_state.label == "unconfigured"
    assert change(Transition.TRANSITION_CONFIGURE).success
    with socket.socket(type=socket.SOCK_DGRAM) as holder:
        holder.bind(("127.0.0.1", port))
        assert not change(Transition.TRANSITION_ACTIVATE).success
        ros.status("driver", lambda s: f"port {port}: Address already in use" in s["message"])
    assert change(Transition.TRANSITION_ACTIVATE).success

    assert "at least 32" in set_parameter("sensor.sample_rate", 1000).reason
    assert not set_parameter("shards", 2).successful
    assert set_parameter("sensor.bandwidth", 400_000_000).successful
    send_datagrams(port, datagrams(whole_scan(0)))
    ros.wait(lambda: iq and metadata)
    decoder = IqDecoder()
    assert decoder.describe(metadata[-1].data).sensor.bandwidth == 400e6
    frame = decoder.decode(read_table(iq[0]), stamp_ns(iq[0].header))
    np.testing.assert_array_equal(frame.time, whole_scan(0).time[frame.beam])
    assert abs(frame.stamp_ns - time.time_ns()) < 60e9

    assert change(Transition.TRANSITION_DEACTIVATE).success
    with socket.socket(type=socket.SOCK_DGRAM) as holder:
        holder.bind(("127.0.0.1", port))  # It has let go of the port.

    names = ros.call(ListParameters, "driver/list_parameters").result.names
    ours = {key: spec for key, _, spec in parameters("driver", "sensor", "scan")}
    assert set(ours) <= set(names)
    for found in ros.call(
        DescribeParameters, "driver/describe_parameters", names=list(ours)
    ).descriptors:
        spec = ours[found.name]
        assert found.description == spec.description
        ranges = [(r.from_value, r.to_value) for r in found.floating_point_range]
        ranges += [(r.from_value, r.to_value) for r in found.integer_range]
        assert ranges == ([(spec.low, spec.high)] if math.isfinite(spec.low) else [])


def test_two_sensors_run_side_by_side(ros, tmp_path):
    left, right, port = f"{ros.namespace}/left", f"{ros.namespace}/right", free_port()
    clouds = {side: ros.listen(PointCloud2, f"{side}/points") for side in (left, right)}
    latched = ros.listen(String, f"{left}/metadata", LATCHED)
    write_capture(tmp_path / "one", 1)
    config = tmp_path / "right.yaml"  # Its path is relative to the file, not to the node.
    config.write_text("/**:\n  ros__parameters:\n    source: one.sigmf-meta\n    loop: true\n")
    with Device(port):
        source = f"tcp://127.0.0.1:{port}"
        nodes = [
            ros.start("combined_node", namespace=left, source=source, frame_id="left"),
            ros.start("combined_node", "--params-file", config, namespace=right, frame_id="right"),
        ]
        ros.wait(lambda: latched and all(len(found) > 2 for found in clouds.values()))
        for node in nodes:
            node.send_signal(signal.SIGINT)
        assert [node.wait(30) for node in nodes] == [0, 0]
    assert decode_metadata(latched[0].data) == SMALL
    for side, found in clouds.items():
        assert {cloud.header.frame_id for cloud in found} == {side.rpartition("/")[2]}
        assert beams_of(found[-1]) == list(range(48))


def test_a_bench_s_files_become_scans_of_one_beam_straight_ahead(ros, tmp_path, rng):
    beams = synthesize(SMALL.sensor, [20, 30, 40], 0, 30, rng)
    for number, beam in zip((9, 10), (beams[0], beams[1:].ravel()), strict=True):
        np.savetxt(tmp_path / f"i{number}.txt", np.column_stack([beam.imag, beam.real]))
        np.savetxt(tmp_path / f"q{number}.txt", beam.imag)
    keys = {key: value for key, value in SMALL_PARAMETERS.items() if key.startswith("sensor.")}
    keys |= {
        "sensor.periods": 1.0,
        "source": ["i9.txt", "i10.txt"],
        "stamp": "device",
        "loop": True,
    }
    keys |= {"capture": {"signal": 1, "quadrature": "q*.txt"}}
    (tmp_path / "c.yaml").write_text(yaml.safe_dump({"/**": {"ros__parameters": keys}}))
    clouds = ros.listen(PointCloud2, "points")
    ros.start("combined_node", "--params-file", tmp_path / "c.yaml")
    ros.wait(lambda: len(clouds) > 3)
    for cloud in clouds:
        (point,), (number, rest) = read_table(cloud), divmod(stamp_ns(cloud.header), 10**8)
        assert point["x"] == pytest.approx(20 + 10 * (number % 3), abs=0.5)
        assert point["y"] == point["z"] == rest == 0


@pytest.mark.skipif(not find_spec("tf2_msgs"), reason="tf2_msgs comes only with a ROS 2 install")
def test_the_mount_is_a_static_transform(ros):
    from scipy.spatial.transform import Rotation
    from tf2_msgs.msg import TFMessage

    mount = {"parent_frame": "base", "position": [1.0, 2.0, 3.0], "rpy_deg": [10.0, 20.0, 30.0]}
    ros.start("driver_node", autostart=False, **{f"mount.{k}": v for k, v in mount.items()})
    messages = ros.listen(TFMessage, "/tf_static", LATCHED)
    (stamped,) = ros.wait(lambda: messages)[0].transforms
    shift, turn = stamped.transform.translation, stamped.transform.rotation
    assert (stamped.header.frame_id, stamped.child_frame_id) == ("base", "fmcw_lidar")
    assert [shift.x, shift.y, shift.z] == mount["position"]
    expected = Rotation.from_euler("xyz", mount["rpy_deg"], degrees=True).as_quat()
    np.testing.assert_allclose([turn.x, turn.y, turn.z, turn.w], expected)


def test_what_a_node_cannot_start_with_is_named_in_one_line(ros, tmp_path):
    def in_file(text):
        path = tmp_path / f"config_{len(list(tmp_path.glob('*.yaml')))}.yaml"
        path.write_text(f"/**:\n  ros__parameters:\n{text}\n")
        return ros.start("driver_node", "--params-file", path, "-p", "autostart:=false")

    with socket.socket(type=socket.SOCK_DGRAM) as holder:
        holder.bind(("127.0.0.1", 0))
        busy = f"udp://127.0.0.1:{holder.getsockname()[1]}"
        cases = {
            "Address already in use": ros.start("driver_node", source=busy),
            "absent.sigmf-meta": ros.start("driver_node", source="absent.sigmf-meta"),
            "did you mean 'sensor.bandwidth'": in_file("    sensor: {bandwith: 5e8}"),
            "mount.position must be a list": in_file("    mount: {position: []}"),
            "scan.azimuth_deg is [-20, 20.5]": in_file("    scan: {azimuth_deg: [-20, 20.5]}"),
        }
        for reason, node in cases.items():
            assert node.wait(120) == 1
            assert reason in ros.output(node).splitlines()[-1]


@pytest.mark.parametrize(
    ("segment", "policy"), [(1 << 19, os.SCHED_OTHER), (32 << 20, os.SCHED_BATCH)]
)
def test_batch_scheduling_is_used_only_if_dds_has_room(ros, tmp_path, monkeypatch, segment, policy):
    if os.sched_getscheduler(0) != os.SCHED_OTHER:
        pytest.skip("a node keeps the scheduling policy that the tests were given")
    loopback, profile = os.environ["FASTDDS_DEFAULT_PROFILES_FILE"], tmp_path / "profile.xml"
    profile.write_text(Path(loopback).read_text().replace(str(32 << 20), str(segment)))
    for name in ("FASTDDS_DEFAULT_PROFILES_FILE", "FASTRTPS_DEFAULT_PROFILES_FILE"):
        monkeypatch.setenv(name, str(profile))
    node = ros.start("driver_node", autostart=False)
    ros.status("driver")
    threads = psutil.Process(node.pid).threads()
    assert {os.sched_getscheduler(thread.id) for thread in threads} == {policy}


def test_an_interrupt_that_the_compiler_swallows_still_ends_set_up(ros):
    program = """
import contextlib, ctypes, signal, time
from fmcw_lidar_ros.ros.runner import run

def slow_set_up():
    ctypes.CFUNCTYPE(None)(lambda: (signal.raise_signal(signal.SIGINT), time.sleep(1)))()
    with contextlib.suppress(KeyboardInterrupt):
        time.sleep(60)
    while True:
        time.sleep(0.01)

run(slow_set_up)
"""
    node = ros.spawn([sys.executable, "-c", program])
    assert node.wait(120) == 0
    assert "KeyboardInterrupt" not in ros.output(node)


def test_a_hang_while_dds_ends_is_cut_short_but_a_slow_clean_up_is_not(ros):
    program = """
import ctypes, os, time
from rclpy.node import Node
from fmcw_lidar_ros.ros import runner
from fmcw_lidar_ros.ros.launch.processes import own_segments

class Slow(Node):
    def __init__(self):
        super().__init__("slow")
        self.context.on_shutdown(ctypes.PyDLL(None).pause)  # It never returns, and holds the GIL.
        runner.every(self, 0.01, runner.finish)

    def destroy_node(self):
        super().destroy_node()
        time.sleep(1.2 * runner._DDS_EXIT_TIME)
        print("cleaned up; DDS is alive:", bool(own_segments(os.getpid())))

runner._DDS_EXIT_TIME = 0.5
runner.run(Slow)
"""
    node = ros.spawn([sys.executable, "-c", program])
    assert node.wait(120) == -signal.SIGALRM
    assert "cleaned up; DDS is alive: True" in ros.output(node)
