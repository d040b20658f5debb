import numpy as np
from scipy.spatial.transform import Rotation

from fmcw_lidar_ros.sensor.mount import rotation


def test_a_mount_turns_about_fixed_x_y_and_z():
    expected = Rotation.from_euler("xyz", (10, -25, 140), degrees=True).as_matrix()
    np.testing.assert_allclose(rotation((10, -25, 140)), expected, atol=1e-12)
