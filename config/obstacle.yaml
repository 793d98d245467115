# A base drives along the x axis, and gives way to a round obstacle that crosses its line.
# The obstacle's position is a signal, whose trajectory tells where it will be.
/**/edlmpc_controller:
  ros__parameters:
    sample_time: 0.1
    outputs: [x, "y", yaw]
    inputs: [speed, turn_rate]
    signals: [ox, oy]
    angles: [yaw]
    model:
      constants: {radius: 0.8}
      equations:
        - "dx/dt = speed*cos(yaw)"
        - "dy/dt = speed*sin(yaw)"
        - "dyaw/dt = turn_rate"
    constraints:
      - "(x - ox)^2 + (y - oy)^2 >= radius^2"
      - "abs(speed*turn_rate) <= 1.0"
      # Neither wheel, 0.2 m from the middle, may be faster than 1.5 m/s.
      - "-1.5 <= speed + 0.2*turn_rate <= 1.5"
      - "-1.5 <= speed - 0.2*turn_rate <= 1.5"
    horizon: 30
    weights: {output: [1.0, 1.0, 0.1], move: [1.0, 0.3]}
    limits: {input_min: [0.0, -2.0], input_max: [1.5, 2.0], move_max: [0.2, 0.5]}
    reference: {expressions: ["0.8*t", "0", "0"]}
    signal: {type: trajectory_msgs/msg/JointTrajectory}
    autostart: true
/**/plant_simulator:
  ros__parameters:
    signal:
      expressions: ["8 - 0.5*t", "0.25*(t - 6)"]
    steps: 130
    lockstep: true
