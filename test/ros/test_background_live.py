"""A background through real nodes."""

import covered
import numpy as np
from live_data import Device
from ros_harness import free_port, ros  # noqa: F401

# isort: split
from diagnostic_msgs.msg import DiagnosticStatus
from rcl_interfaces.srv import SetParameters
from rclpy.parameter import Parameter
from sensor_msgs.msg import PointCloud2

from fmcw_lidar_ros.formats.point_cloud import read_table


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
    ros.start("estimator_node", weak_search="always")
    remaps = ["-r", "points:=own", "-r", "__node:=second"]
    ros.start("estimator_node", *remaps, weak_search="always", background=dark)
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
