# Mapping with slam_toolbox on this sensor's laser scan. See docs/navigation.md.
slam_toolbox:
  ros__parameters:
    scan_topic: /fmcw_lidar/scan
    base_frame: base_link             # by default base_footprint
    odom_frame: odom
    map_frame: map
    resolution: 0.05
    max_laser_range: 25.0             # the matcher's grids grow with its square
    minimum_time_interval: 0.3
    minimum_travel_distance: 0.3
    minimum_travel_heading: 0.3
    transform_timeout: 0.3
    map_update_interval: 2.0
