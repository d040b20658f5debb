import numpy as np
import pytest
from scene_tools import simulator_of
from scipy.spatial.transform import Rotation


def test_the_spin_and_the_imu_agree_with_the_swaying_pose():
    simulator = simulator_of("tunnel", **{"sway.pitch_deg": 3, "sway.roll_deg": 5})
    poses = simulator.poses(np.array([6.25, 6.25001]))
    turns = Rotation.from_matrix(poses.rotation)
    assert turns[0].as_euler("xyz", degrees=True)[1] == pytest.approx(3)
    assert (turns[1] * turns[0].inv()).as_rotvec() / 1e-5 == pytest.approx(poses.spin[0], abs=1e-4)
    assert simulator.imu(6.25)[0] == pytest.approx(turns[0].inv().apply(poses.spin[0]), abs=0.02)
