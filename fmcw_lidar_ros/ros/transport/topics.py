"""Names and qualities of service that both ends of a topic must agree on."""

from rclpy.qos import DurabilityPolicy, QoSProfile

from fmcw_lidar_ros.ros.launch.wiring import IQ_DEPTH

# Reliable, the default: best effort loses most messages of this size.
IQ_QOS = QoSProfile(depth=IQ_DEPTH)
LATCHED = QoSProfile(depth=1, durability=DurabilityPolicy.TRANSIENT_LOCAL)
# Hidden by its underscore. Each estimator that takes a shard sends its number here.
HEARTBEAT, HEARTBEAT_PERIOD = "_shard_heartbeat", 0.1
# Hidden, and never published on: an estimator offers it once it can take I/Q.
READY = "_ready"
# Hidden too. An open view names a beam again and again, and each time gets scans for these seconds.
VIEW_REQUEST, VIEW_SCAN, VIEW_LEASE = "_view_request", "_view_scan", 2.0


def iq_topic(shard: int) -> str:
    """The topic of a shard; shard 0 stands for a stream that is not split."""
    return f"iq_{shard}" if shard else "iq"
