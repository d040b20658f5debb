"""Whether stored I/Q can be played without losing its start."""

import re

from rclpy.node import Node


def starting_estimators(node: Node, namespace: str) -> list[str]:
    """Those in this namespace that cannot take I/Q yet. A first start compiles for a minute."""
    reporting = node.get_publishers_info_by_topic("/diagnostics")  # The last that one sets up.
    ready = {(each.node_name, each.node_namespace) for each in reporting}
    return [
        name
        for name, space in node.get_node_names_and_namespaces()
        if space == namespace
        and re.fullmatch(r"estimator(_\d+)?", name)
        and (name, space) not in ready
    ]
