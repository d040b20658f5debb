"""Whether stored I/Q can be played without losing its start."""

import posixpath
import re

from rclpy.node import Node
from rclpy.publisher import Publisher

from fmcw_lidar_ros.ros.transport.topics import READY


def has_named_subscriber(node: Node, publisher: Publisher) -> bool:
    """Whether a subscriber's node is known by name, which can be seconds after it subscribes."""
    names = node.get_node_names()
    subscribers = node.get_subscriptions_info_by_topic(publisher.topic_name)
    is_named = any(each.node_name in names for each in subscribers)
    return is_named and publisher.get_subscription_count() > 0


def starting_estimators(node: Node, namespace: str) -> list[str]:
    """Those in this namespace that cannot take I/Q yet. A first start has to compile."""
    offers = node.get_publishers_info_by_topic(posixpath.join(namespace, READY))
    ready = {(each.node_name, each.node_namespace) for each in offers}
    return [
        name
        for name, space in node.get_node_names_and_namespaces()
        if space == namespace
        and re.fullmatch(r"estimator(_\d+)?", name)
        and (name, space) not in ready
    ]
