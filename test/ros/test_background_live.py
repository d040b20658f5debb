"""A background through real nodes."""

import dataclasses

import covered
import numpy as np
from live_data import Device
from ros_harness import free_port, ros  # noqa: F401

# isort: split
from diagnostic_msgs.msg import DiagnosticStatus
from rcl_interfaces.srv import SetParameters
from rclpy.parameter import Parameter
from sensor_msgs.msg import PointCloud2
from std_msgs.msg import String

from fmcw_lidar_ros.formats.point_cloud import read_table
from fmcw_lidar_ros.ros.transport.iq_publisher import IqPublisher
from fmcw_lidar_ros.sensor.frame import select_beams
from fmcw_lidar_ros.sensor.packed import pack


def test_metadata_that_outweighs_a_scan_comes_less_often(ros, monkeypatch):
    monkeypatch.setattr("fmcw_lidar_ros.ros.transport.iq_publisher._METADATA_TIME", np.inf)
    publisher, texts = IqPublisher(ros.node, 1), ros.listen(String, "metadata")
    ros.listen(PointCloud2, "iq")
    ros.wait(lambda: publisher.subscribed() and ros.node.count_subscribers("metadata"))
    heavy = dataclasses.replace(covered.DESCRIPTION, background=pack({"a": np.zeros(9999, "f4")}))
    frame = select_beams(covered.scan(False), slice(1))
    for description in [heavy] * 60 + [covered.DESCRIPTION]:
        publisher.start_scan(description)
        publisher.publish(frame, "lidar")
    ros.wait(lambda: texts and "background" not in texts[-1].data)
    assert len(texts) == 3 + 1


def test_the_driver_sends_it_and_an_estimator_may_have_its_own(ros, tmp_path):
    def set_parameter(key, value):
        changes = [Parameter(key, value=value).to_parameter_msg()]
        return ros.call(SetParameters, "driver/set_parameters", parameters=changes).results[0]

    def wait_for(clouds, is_right):
        clouds.clear()
        ros.wait(lambda: clouds and is_right(covered.share_right(read_table(clouds[-1]))))

    dark, capture = covered.write(tmp_path / "dark", True), covered.write(tmp_path / "open", False)
    plain, own = ros.listen(PointCloud2, "points"), ros.listen(PointCloud2, "own")
    ros.start("driver_node", source=capture, loop=True)
    ros.start("estimator_node", weak_search="always", learn=False)  # Or it would need none.
    remaps = ["-r", "points:=own", "-r", "__node:=second"]
    ros.start("estimator_node", *remaps, weak_search="always", learn=False, background=dark)
    wait_for(own, lambda share: share > 0.9)
    ros.status("estimator", lambda status: "set background to" in status["message"])

    np.save(tmp_path / "few.npy", covered.beams(True, count=3))
    assert "needs 16" in set_parameter("background", str(tmp_path / "few.npy")).reason
    assert set_parameter("background", dark).successful
    wait_for(plain, lambda share: share > 0.9)

    port = free_port()
    with Device(port):  # A live device's samples go on, whatever is wrong with the background.
        assert set_parameter("source", f"tcp://127.0.0.1:{port}").successful
        assert set_parameter("background", str(tmp_path / "few.npy")).successful
        status = ros.status("driver", lambda s: "needs 16" in s["message"] and s["rate"])
        assert status["level"] == DiagnosticStatus.ERROR
