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
