# Odometry from Doppler velocity and a gyro, with no wheel encoders. See docs/navigation.md.
ekf_filter_node:
  ros__parameters:
    frequency: 30.0
    two_d_mode: true
    publish_tf: true
    odom_frame: odom
    base_link_frame: base_link
    world_frame: odom
    # The twist is stamped at the middle of its scan, so it arrives after newer gyro readings.
    smooth_lagged_data: true
    history_length: 0.5

    # Each list: x y z, roll pitch yaw, their six rates, three accelerations.
    # The usual defaults. Left out, version 3.6.0 takes zeros, and the estimate never moves.
    process_noise_covariance: [0.05, 0.05, 0.06, 0.03, 0.03, 0.06,
                               0.025, 0.025, 0.04, 0.01, 0.01, 0.02,
                               0.01, 0.01, 0.015]

    twist0: /fmcw_lidar/twist
    twist0_config: [false, false, false, false, false, false,
                    true, true, false, false, false, false,
                    false, false, false]

    # Doppler cannot see the sensor turn, so the yaw rate must come from elsewhere.
    imu0: /imu/data
    imu0_config: [false, false, false, false, false, false,
                  false, false, false, false, false, true,
                  false, false, false]
    # The simulator has no gyro. There, use these in place of imu0:
    # odom0: /fmcw_lidar/ground_truth/odom
    # odom0_config: the list of imu0_config
