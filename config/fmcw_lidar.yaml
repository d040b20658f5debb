# Every parameter, at its default. Copy this file, and keep the keys that you change.
# docs/interfaces.md gives their limits. A path is relative to this file.
# A number may have a unit, as in 500 MHz, 2 us or 1550 nm.
/**:
  ros__parameters:
    version: 1                      # Of this format

    # Sensor and scan pattern (driver and simulator). Uncomment a group's name with its keys.
    # sensor:                       # Where set, these replace a scene's or a capture's own
      # modulation: triangular      # triangular, sinusoidal, smooth_stair, sawtooth, or a table (.csv or .npy)
      # bandwidth: 5.0e+8           # Frequency span of a chirp, Hz
      # chirp_duration: 2.0e-6      # One chirp, s; a period is two chirps, or one of a sawtooth
      # sample_rate: 2.0e+8         # Samples per second
      # wavelength: 1.55e-6         # Carrier wavelength, m
      # linewidth: 100000.0         # Laser linewidth, Hz
      # periods: 1.0                # Sweep periods in a beam; may be a fraction
      # trigger_delay: 0.0          # From the start of an up-chirp to sample 0, s
      # internal_path_length: 0.0   # Extra path of the echo inside the sensor, m; half of it comes off each range
      # swap_iq: false              # The receiver delivers Q first, then I
      # blanking_time: 0.0          # Time ignored after each turning point, s
      # real_valued: false          # The receiver has no Q channel
      # reference_delay: 0.0        # Delay of the reference interferometer, s; 0 for none
      # frequency_offset: 0.0       # Added to every beat by an acousto-optic shifter or an IF, Hz
      # group_index: 1.0            # Of the medium in which ranges are lengths, such as 1.468 in fibre
      # reference_dispersion: 0.0   # Change of the reference's delay with the laser's frequency, s/Hz
    # scan:                         # Where set, these replace a scene's or a capture's own
      # rate: 10.0                  # Scans per second
      # columns: 128                # Azimuth steps in a scan
      # rings: 32                   # Elevation steps in a column
      # azimuth_deg: [-30.0, 30.0]  # First and last azimuth, positive to the left
      # elevation_deg: [-10.0, 5.5] # First and last elevation, positive upward
      # directions: ""              # Table of every beam's azimuth, elevation and any time, in place of the grid
      # duty_cycle: 1.0             # Share of a scan's period in which the beams fire; the rest is flyback

    # Driver
    source: tcp://127.0.0.1:7360    # tcp://HOST:PORT, udp://HOST:PORT, gnuradio://HOST:PORT, or the path of a capture
    sample_format: float32          # Type of a number in a gnuradio:// stream or raw file, such as int16
    # byte_order: little            # Of the numbers in a raw file: little, big
    raw_channels: 1                 # Channels that take turns in a raw file
    playback_rate: 1.0              # Speed of a capture, over its recorded one
    loop: false                     # Start a capture again at its end
    # wait_for_subscribers: 1       # Subscriptions to I/Q that a capture waits for; launch files count their own
    stamp: ros                      # Clock that stamps the scans: ros, device
    stamp_offset: 0.0               # Added to the stamps if stamp is device, s; -37 for TAI
    # frame_id: fmcw_lidar          # Name of the sensor's frame; launch files name it after the namespace
    autostart: true                 # Configure and activate without a lifecycle manager
    shards: 1                       # Above 1, deal whole scans across iq_1, iq_2 and so on
    mount:
      parent_frame: ""              # Parent of a static transform to frame_id; empty for none
      position: [0.0, 0.0, 0.0]     # x, y and z in the parent frame, m
      rpy_deg: [0.0, 0.0, 0.0]      # Roll, pitch and yaw in the parent frame
    background: ""                  # Capture taken with the aperture covered; none drops a recorded one
    # capture:                      # Needed only where a file leaves a choice
      # signal: ""                  # Channel of the beat, or of its I: a name, an index or a path
      # quadrature: ""              # Channel of the beat's Q, if it is stored apart from I
      # reference: ""               # Channel of the reference interferometer
      # sync: ""                    # Channel whose rising edges start the beams

    # Estimator
    method: iff                     # Estimation method: iff, iff_paper, matched_filter, periodogram, lorentzian, tsuchida
    max_range: 0.0                  # Farthest range reported, m; 0 for no limit
    min_range: 0.0                  # Nearest range reported, m
    distance_only: false            # Take every target to be still
    false_alarm_rate: 0.0001        # Share of empty beams that may give a point
    threads: 0                      # Threads that estimate; 0 for one per core
    max_echoes: 1                   # Most points that one beam may give
    learn: true                     # Learn the sweep, the laser and the noise from the beams
    shard: 0                        # Take the topic iq_<shard>; 0 takes iq
    max_delay: 0.5                  # A scan that has waited this long is dropped, s
    weak_search: spare_time         # When to search for weak echoes: spare_time, always
    moving_speed: 0.25              # Least radial speed of its own that makes a point moving, m/s
    cloud:
      organized: false              # Rings by columns, with NaN where there is no return
      deskew: false                 # Undo the sensor's travel during the scan, by its own velocity
    laser_scan:
      min_height: -1.0e+6           # Bottom of the band, m above the sensor; -1e6 for just above the floor
      max_height: 1.0e+6            # Top of the band, m above the sensor; 1e6 for above the robot
      max_unknown: 0.25             # Withhold a scan with more of any 45 degrees unknown; 1 never does
      min_valid_share: 0.01         # Withhold a scan in which fewer beams give an echo; 0 takes darkness for open sky
    body:
      min_corner: [0.0, 0.0, 0.0]   # Least x, y and z of the robot's own body, which gives no points, m
      max_corner: [0.0, 0.0, 0.0]   # Greatest x, y and z of that box, in the mount's parent frame, m

    # Tracker, which also reads mount and moving_speed
    tracking:
      doppler_field: ""             # Field of the radial velocity; empty to find it by its name
      time_field: ""                # Field of each point's time; empty to find it by its name
      doppler_sign: receding        # Which points have a positive radial velocity: receding, approaching
      ego_motion_removed: false     # Still points read zero even while the sensor moves
      imu_rpy_deg: [0.0, 0.0, 0.0]  # Roll, pitch and yaw of the IMU in the mount's parent frame
      odom_frame: odom              # Frame of the path and the objects
      publish_tf: false             # Publish the transform from odom_frame to the robot

    # Simulator
    scene: street                   # street, highway, warehouse, tunnel, or a scene file
    seed: 0                         # Seed of all noise
    follow_path: true               # Drive the scene's path until a cmd_vel comes; else stand
    publish_clock: false            # Publish the scene's time on /clock, and stamp with it
    publish_tf: false               # Publish the true transform from odom to base_link
    sway:
      pitch_deg: 0.0                # Largest pitch of the vehicle
      roll_deg: 0.0                 # Largest roll of the vehicle
      frequency: 1.0                # Of the pitch; the roll is slower, Hz
    link:
      transmit_power: 0.2           # Power sent, W
      aperture_diameter: 0.03       # Diameter of the receiving aperture, m
      efficiency: 0.5               # Share of the collected echo that is detected
      speckle: true                 # Echo power fades from beam to beam, as off a rough surface
      beam_width_deg: 0.0           # Beam divergence; above 0, a beam on an edge holds two echoes
    receiver:
      dc_offset: 0.0                # Offset of I and Q, as a share of full scale
      gain_imbalance: 0.0           # Gain of Q over that of I, less 1
      phase_imbalance_deg: 0.0      # Departure of Q from quadrature
      clip_level: 0.0               # Clip I and Q at this multiple of a beam's RMS amplitude; 0 for none
      wild_samples: 0               # Samples in each beam that take any value of the ADC
      phase_jump_deg: 0.0           # Largest random jump in phase at a turning point of the sweep
      ringing_deg: 0.0              # Swing of the phase after a turning point
      ringing_share: 0.05           # Share of a chirp in which ringing dies away
      sweep_nonlinearity: 0.0       # Largest error of the laser's frequency, as a share of the bandwidth
      bandwidth_error: 0.0          # True bandwidth over the stated one, less 1
      trigger_error: 0.0            # True trigger delay less the stated one, s
      drift_time: 0.0               # Time in which the last three grow from 0, s
      random_nonlinearity: 0.0      # An error of the frequency, of another shape in each beam
      reflection_power: 0.0         # Power of a reflection inside the sensor, over that of the noise
      reflection_range: 1.5         # Range at which that reflection appears, m
      tone_power: 0.0               # Power of a steady tone, over that of the noise
      tone_frequency: 2.5e+7        # Frequency of that tone, Hz
      low_noise_db: 0.0             # Rise of the noise at low frequencies, dB
      low_noise_corner: 4.0e+6      # Frequency at which that rise ends, Hz
      roll_off: 0.0                 # Corner of a low-pass before the ADC, Hz; 0 for none
      roll_off_poles: 2             # Poles of that low-pass
      speckle_changes: 0.0          # Times that an echo's speckle decorrelates within a beam
      flicker_corner: 0.0           # Below this, the laser's frequency noise rises as 1/f, Hz
      trigger_jitter: 0.0           # Largest error of a beam's trigger, s
      power_swing: 1.0              # The laser's greatest power over its least
      edge_crossing: 0.0            # Share of a beam in which its spot crosses an edge; 0 to stay on it
      acceleration: 0.0             # Largest radial acceleration of a surface, in metres a second squared
      doppler_bias: 0.0             # Added to every echo's radial velocity, as by a scanning mirror, m/s
      other_lidar_power: 0.0        # Power of another lidar's beat, over that of the noise
      other_lidar_share: 0.1        # Share of a beam in which that beat sweeps through the band
