"""What a real driver makes of devices that are not as it was told, and what it reports."""

import itertools
import socket
import time

import numpy as np
import pytest
import yaml
from live_data import SMALL_PARAMETERS, datagrams, whole_scan, write_capture
from ros_harness import free_port, ros  # noqa: F401

# isort: split
from diagnostic_msgs.msg import DiagnosticStatus
from rcl_interfaces.srv import GetParameters, ListParameters, SetParameters
from rclpy.parameter import Parameter, parameter_value_to_python
from sensor_msgs.msg import PointCloud2

from fmcw_lidar_ros import Sensor
from fmcw_lidar_ros.config.config import load_config
from fmcw_lidar_ros.formats.captures.capture import open_capture
from fmcw_lidar_ros.formats.point_cloud import stamp_ns
from fmcw_lidar_ros.ros.launch.wiring import LAUNCHED, plan_sensor
from fmcw_lidar_ros.sensor.frame import Description, move_frame, select_beams
from fmcw_lidar_ros.sensor.scan_pattern import ScanPattern

PERIOD_NS = 50_000_000


def set_parameter(ros, key, value):
    changes = [Parameter(key, value=value).to_parameter_msg()]
    return ros.call(SetParameters, "driver/set_parameters", parameters=changes).results[0]


def dump(ros):
    names = ros.call(ListParameters, "driver/list_parameters").result.names
    values = ros.call(GetParameters, "driver/get_parameters", names=names).values
    return dict(zip(names, map(parameter_value_to_python, values), strict=True))


def test_diagnostics_name_what_is_wrong_with_a_device_or_the_clock(ros):
    port, iq = free_port(socket.SOCK_DGRAM), ros.listen(PointCloud2, "iq")
    pattern = SMALL_PARAMETERS | {"scan.columns": 1}
    ros.start("driver_node", source=f"udp://127.0.0.1:{port}", stamp="device", **pattern)
    ros.status("driver")
    beams = select_beams(whole_scan(0), slice(4))

    def send_until(words, *links):
        """20 scans a second on TAI. Those that a busy host makes late are still sent."""
        seen, first = len(ros.statuses("driver")), time.time_ns() // PERIOD_NS
        for _ in range(10_000):
            ticks = range(first, first := time.time_ns() // PERIOD_NS)
            for tick, (place, link) in itertools.product(ticks, enumerate(links)):
                scan = move_frame(beams, tick + 1000 * place, tick * PERIOD_NS + 37 * 10**9)
                link.sendto(datagrams(scan, 1 << 15)[0], ("127.0.0.1", port))
            ros.spin(0.02)
            if found := [s for s in ros.statuses("driver")[seen:] if words in s["message"]]:
                return found[0]
        pytest.fail(f"no report says '{words}': {ros.statuses('driver')[-1]}")

    with socket.socket(type=socket.SOCK_DGRAM) as link, socket.socket(type=link.type) as rival:
        send_until("sends 20 scans a second, but scan.rate is 10", link)
        assert set_parameter(ros, "scan.rate", 20).successful
        send_until("set stamp_offset to -37", link)
        assert set_parameter(ros, "stamp_offset", -37).successful
        assert send_until("streaming", link)["level"] == DiagnosticStatus.OK
        assert -30e9 < stamp_ns(iq[-1].header) - time.time_ns() < 0
        assert set_parameter(ros, "use_sim_time", True).successful
        assert send_until("/clock does not advance", link)["level"] == DiagnosticStatus.WARN
        assert send_until("two devices", link, rival)["level"] == DiagnosticStatus.ERROR


def test_the_parameters_describe_the_capture_that_plays_and_angles_can_be_set(ros, tmp_path):
    sweep = [(0, 0), (1e-6 / 3, 1e8), (2e-6, 5e8), (4e-6, 0)]
    rows = [(beam / 7, beam % 2, beam / 300) for beam in range(6)]
    tables = Description(Sensor(sweep, linewidth=3e4), ScanPattern(5, 3, 2, directions=rows))
    grid = Description(Sensor("sinusoidal"), ScanPattern(columns=5, rings=2))
    ros.start("driver_node", source=write_capture(tmp_path / "tables", 1, tables))
    for name, description in (("tables", tables), ("grid", grid)):
        if name == "grid":
            assert set_parameter(ros, "source", write_capture(tmp_path / name, 1, grid)).successful
            ros.wait(lambda: dump(ros)["scan.columns"] == 5)
        path = tmp_path / f"{name}.yaml"
        path.write_text(yaml.safe_dump({"/fmcw_lidar/driver": {"ros__parameters": dump(ros)}}))
        config = load_config(path)
        assert config.description == description
        assert open_capture(config.driver.source, config).description == description

    # As `ros2 param set` sends [-20.0, 20.5], [-21, 21] and [-22, 22.5].
    for typed, meant in (([-20.0, 20.5],) * 2, ([-21, 21],) * 2, ("[-22, 22.5]", [-22, 22.5])):
        for key in ("scan.azimuth_deg", "scan.elevation_deg"):
            assert set_parameter(ros, key, typed).successful
            np.testing.assert_array_equal(dump(ros)[key], meant)
    assert "outside -90 to 90" in set_parameter(ros, "scan.elevation_deg", [0, 100]).reason
    assert "list of 2 values" in set_parameter(ros, "scan.azimuth_deg", [1.0]).reason
    assert dump(ros)["scan.columns"] == 5


def test_a_capture_waits_for_its_recorder_but_a_dump_does_not_make_the_next_run_wait(ros, tmp_path):
    *_, driver = plan_sensor({"source": write_capture(tmp_path / "one", 1)}, recorders=1)
    first = ros.listen(PointCloud2, "iq")
    ros.start("driver_node", **driver.parameters)
    ros.status("driver", lambda status: "waiting for a subscriber" in status["message"])
    assert not first
    dumped = dump(ros)
    assert dumped["wait_for_subscribers"] == 1 and LAUNCHED not in dumped
    second = ros.listen(PointCloud2, "iq")
    ros.wait(lambda: first and second)
