# The simulated warehouse, for a navigation stack to drive in. See docs/navigation.md.
/**:
  ros__parameters:
    scene: warehouse
    follow_path: false    # stand still until cmd_vel comes
    publish_clock: true   # run the stack with use_sim_time:=true
    publish_tf: true      # odom -> base_link; turn it off if robot_localization publishes that
    max_range: 60.0
    mount:                # base_link -> fmcw_lidar, whoever publishes the odometry
      parent_frame: base_link
      position: [0.2, 0.0, 0.6]
    laser_scan:           # from the sensor, which is 0.6 m above the floor
      min_height: -0.45
      max_height: 1.0
      min_valid_share: 0.1  # indoors, a view without echoes is a dark laser or a covered window
