"""Two estimators under the same names, before any message has passed between them."""

from ros_harness import ros  # noqa: F401

from fmcw_lidar_ros.ros.transport.seniority import Claim


def test_the_first_to_publish_goes_on_until_its_stream_has_ended(ros):
    first, second = Claim(ros.node, 0), Claim(ros.node, 0)
    assert first.holds(10.0)
    first.release_if_ended()
    assert not second.holds(10.0)
    assert Claim(ros.node, 1).holds(10.0)
    ros.wait(lambda: first.release_if_ended() or second.holds(10.0))
    assert not first.holds(10.0)
