# A two-link arm in MuJoCo, driven by torque. It picks up 0.5 kg at t = 5 s.
/**/edlmpc_controller:
  ros__parameters:
    sample_time: 0.02
    outputs: [shoulder, elbow]
    inputs: [shoulder_torque, elbow_torque]
    model:
      # The inverse of a guessed, constant inertia matrix, about [[0.5, 0.1], [0.1, 0.09]] kg m^2.
      # It knows nothing of gravity, friction, the pose or the payload.
      type: transfer_function
      transfer_functions: ["2.5/s^2", "-3/s^2", "-3/s^2", "15/s^2"]
      # A command is between none and one sample late, so the model lies between.
      dead_time: [0.012]
    horizon: 10
    weights: {output: 1.0, move: [0.000007, 0.00002]}
    noise_filter: 0.27
    limits: {input_min: [-15.0, -5.0], input_max: [15.0, 5.0]}
    reference:
      expressions:
        - "0.6*(1 - cos(2*pi*t/2.5))"
        - "0.7*(1 - cos(2*pi*t/2))"
    trigger: measurement
    measurement: {topic: [joint_states]}
    command: {topic: [effort_controller/commands], type: [std_msgs/msg/Float64MultiArray]}
    autostart: true
/**/plant_simulator:
  ros__parameters:
    sample_time: 0.02
    outputs: [shoulder, elbow]
    inputs: [shoulder_torque, elbow_torque]
    model: {type: mujoco, file: arm.xml}
    payload: {body: hand, mass: ["0.5 if t >= 5 else 0"]}
    # About the rounding error of a 14-bit encoder.
    noise: [0.0001]
    measurement: {topic: [joint_states]}
    command: {topic: [effort_controller/commands], type: [std_msgs/msg/Float64MultiArray]}
    steps: 500
    score_from: 0
    wait_for_controller: true
