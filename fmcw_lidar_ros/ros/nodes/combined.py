"""The driver and the estimator in one process, where frames pass between them without a copy."""

from fmcw_lidar_ros.ros.nodes.driver import DriverNode
from fmcw_lidar_ros.ros.nodes.estimator import EstimatorNode
from fmcw_lidar_ros.ros.runner import run


def main() -> None:
    estimators: list[EstimatorNode] = []

    def make_estimator() -> EstimatorNode:
        estimators.append(EstimatorNode(subscribe=False))
        return estimators[0]

    run(make_estimator, lambda: DriverNode(estimators[0]))


if __name__ == "__main__":
    main()
