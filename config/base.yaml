# A differential drive on a planner's path. The plant lags more than the model, and slips.
/**/edlmpc_controller:
  ros__parameters:
    sample_time: 0.05
    outputs: [x, "y", yaw]
    inputs: [forward, turn]
    angles: [yaw]
    model:
      constants: {lag: 0.2, grip: 1.0, turn_grip: 1.0}
      equations:
        - "dx/dt = speed*cos(yaw)"
        - "dy/dt = speed*sin(yaw)"
        - "dyaw/dt = turn_rate"
        - "dspeed/dt = (grip*forward - speed)/lag"
        - "dturn_rate/dt = (turn_grip*turn - turn_rate)/lag"
    horizon: 20
    weights: {output: [1.0, 1.0, 0.12], move: [0.1, 0.003]}
    noise_filter: 0.65
    limits: {input_min: [-0.2, -2.0], input_max: [0.8, 2.0], move_max: [0.1, 0.3]}
    trigger: measurement
    measurement:
      topic: odom
      type: nav_msgs/msg/Odometry
      fields: [pose.pose.position.x, pose.pose.position.y, pose.pose.orientation.yaw]
      max_change: [0.08, 0.08, 0.15]
    reference: {topic: plan, type: nav_msgs/msg/Path, speed: 0.5, turn_rate: 1.5, timeout: 3.0}
    command: {topic: cmd_vel, type: geometry_msgs/msg/TwistStamped}
    safety: {timeout: 0.3, input: [0.0, 0.0], max_error: [5.0, 5.0, .inf]}
    autostart: true
/**/plant_simulator:
  ros__parameters:
    model:
      constants: {lag: 0.23, grip: 0.95, turn_grip: 0.9}
    path:
      points: [0.0, 0.0, 3.0, 0.0, 3.0, 2.0, 1.5, 2.0, 0.5, 3.0, -1.0, 3.0]
    noise: [0.01]
    steps: 500
    lockstep: true
