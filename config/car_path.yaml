# A small car on a planner's path; its pose is that of the rear axle. The plant understeers.
/**/edlmpc_controller:
  ros__parameters:
    sample_time: 0.1
    outputs: [x, "y", yaw]
    inputs: [forward, steer]
    angles: [yaw]
    model:
      constants: {wheelbase: 1.0, drive_lag: 0.3, steer_lag: 0.15}
      equations:
        - "dx/dt = speed*cos(yaw)"
        - "dy/dt = speed*sin(yaw)"
        - "dyaw/dt = speed*tan(wheel)/wheelbase"
        - "dspeed/dt = (forward - speed)/drive_lag"
        - "dwheel/dt = (steer - wheel)/steer_lag"
    horizon: 20
    weights: {output: [1.0, 1.0, 0.3], move: [2.0, 2.0]}
    noise_filter: 0.8
    limits: {input_min: [0.0, -0.6], input_max: [2.0, 0.6], move_max: [0.2, 0.1]}
    trigger: measurement
    measurement:
      topic: odom
      type: nav_msgs/msg/Odometry
      fields: [pose.pose.position.x, pose.pose.position.y, pose.pose.orientation.yaw]
      max_change: [0.2, 0.2, 0.15]
    reference:
      topic: plan
      type: nav_msgs/msg/Path
      speed: 1.5
      turn_radius: 2.0
      smoothing: 0.2
      tolerance: 0.2
      timeout: 3.0
    command: {topic: drive, fields: ["velocity[car]", "position[car]"]}
    safety: {timeout: 0.5, input: [0.0, 0.0], max_error: [10.0, 10.0, .inf]}
    autostart: true
/**/plant_simulator:
  ros__parameters:
    model:
      constants: {wheelbase: 1.08, drive_lag: 0.35}
    path:
      points: [0.0, 0.0, 12.0, 0.0, 16.0, 2.0, 18.0, 5.5, 18.0, 9.0, 15.0, 12.0, 6.0, 12.0]
    noise: [0.02, 0.02, 0.01]
    steps: 310
    lockstep: true
