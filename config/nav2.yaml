# Nav2's costmaps and collision monitor on this sensor, for a robot of 0.3 m radius.
# Put these three sections in place of those in your Nav2 parameters. See docs/navigation.md.
local_costmap:
  local_costmap:
    ros__parameters:
      global_frame: odom
      robot_base_frame: base_link
      update_frequency: 10.0
      publish_frequency: 2.0
      rolling_window: true
      width: 10
      height: 10
      resolution: 0.05
      robot_radius: 0.3
      plugins: [obstacle_layer, inflation_layer]
      obstacle_layer:
        plugin: nav2_costmap_2d::ObstacleLayer
        max_obstacle_height: 1000.0     # by default 2, which drops every reading of a higher sensor
        observation_sources: fmcw_scan fmcw_free
        fmcw_scan:
          topic: /fmcw_lidar/scan
          data_type: LaserScan
          marking: true
          clearing: false
          expected_update_rate: 0.5     # seconds; a withheld scan then stops the controller
          min_obstacle_height: -1000.0
          max_obstacle_height: 1000.0   # by default 0, which drops every reading
          obstacle_max_range: 8.0       # by default 2.5
        fmcw_free:
          topic: /fmcw_lidar/scan_clearing  # the rays of `scan` would miss cells between them
          data_type: LaserScan
          marking: false
          clearing: true                # off by default: obstacles would stay for ever
          inf_is_valid: true            # off by default: open space would clear nothing
          # +inf becomes a point at range_max, which the slightest tilt moves metres up or down.
          min_obstacle_height: -1000.0
          max_obstacle_height: 1000.0
          raytrace_max_range: 9.0
      inflation_layer:
        plugin: nav2_costmap_2d::InflationLayer
        inflation_radius: 0.7
        cost_scaling_factor: 3.0

global_costmap:
  global_costmap:
    ros__parameters:
      global_frame: map
      robot_base_frame: base_link
      update_frequency: 5.0             # at 2, a person who sets off can outrun the clearing rays
      publish_frequency: 1.0
      resolution: 0.05
      robot_radius: 0.3
      track_unknown_space: true
      plugins: [static_layer, obstacle_layer, inflation_layer]
      static_layer:
        plugin: nav2_costmap_2d::StaticLayer
        map_subscribe_transient_local: true
      obstacle_layer:
        plugin: nav2_costmap_2d::ObstacleLayer
        max_obstacle_height: 1000.0
        observation_sources: fmcw_scan fmcw_free
        fmcw_scan:                      # a cloud would mark the floor, wherever that rises
          topic: /fmcw_lidar/scan
          data_type: LaserScan
          marking: true
          clearing: false
          min_obstacle_height: -1000.0
          max_obstacle_height: 1000.0
          obstacle_max_range: 15.0
        fmcw_free:
          topic: /fmcw_lidar/scan_clearing
          data_type: LaserScan
          marking: false
          clearing: true
          inf_is_valid: true
          min_obstacle_height: -1000.0
          max_obstacle_height: 1000.0
          raytrace_max_range: 20.0      # far enough to clear a mark that the robot drives away from
      inflation_layer:
        plugin: nav2_costmap_2d::InflationLayer
        inflation_radius: 0.7
        cost_scaling_factor: 3.0

collision_monitor:
  ros__parameters:
    base_frame_id: base_link
    odom_frame_id: odom
    cmd_vel_in_topic: cmd_vel_smoothed
    cmd_vel_out_topic: cmd_vel
    transform_tolerance: 0.2
    source_timeout: 0.5                 # a blind sensor withholds its scan, and this stops the robot
    polygons: [stop_zone, slow_zone]
    stop_zone:
      type: circle
      radius: 0.45
      action_type: stop
      min_points: 3                     # so that a lone false point stops nothing
    slow_zone:
      type: circle
      radius: 1.0
      action_type: slowdown
      slowdown_ratio: 0.4
      min_points: 3
    observation_sources: [fmcw_scan]
    fmcw_scan:
      type: scan
      topic: /fmcw_lidar/scan
