/edlmpc_controller:
  ros__parameters:
    action:
      goal_time_tolerance: 0.0
      goal_tolerance:
        position:
        - 0.01
        velocity:
        - 0.05
      path_tolerance:
        position:
        - .inf
        velocity:
        - .inf
      stop_time: 0.5
    adaptation:
      forgetting: 0.95
      frozen: false
      method: least_squares
      save_file: ''
      step_size: 0.5
    angles: ''
    applied:
      fields: ''
      qos:
        depth: 10
        durability: volatile
        reliability: best_effort
      topic: ''
      type: ''
    autostart: false
    command:
      fields: ''
      qos:
        depth: 10
        durability: volatile
        reliability: reliable
      stamp: auto
      topic:
      - command
      type:
      - sensor_msgs/msg/JointState
    control_horizon: 2
    disturbance:
      compensate: true
      extrapolate: false
      fields: ''
      qos:
        depth: 10
        durability: volatile
        reliability: best_effort
      timeout: 0.0
      topic:
      - disturbance
      type:
      - trajectory_msgs/msg/JointTrajectory
    excitation:
      amplitude:
      - 0.0
      hold: 0.0
      open_loop: false
      seed: 0
      shape: binary
    horizon: 22
    initial_input:
    - 0.0
    initial_input_from: ''
    input_target:
    - 0.0
    inputs:
    - effort0
    - effort1
    limits:
      input_energy: .inf
      input_max:
      - .inf
      input_min:
      - -.inf
      input_norm: .inf
      move_max:
      - .inf
      output_max:
      - .inf
      output_min:
      - -.inf
      output_move_max:
      - .inf
    measurement:
      fields: ''
      max_change:
      - .inf
      qos:
        depth: 10
        durability: volatile
        reliability: best_effort
      topic:
      - measurement
      type:
      - sensor_msgs/msg/JointState
    method: implicit
    model:
      a: ''
      armature:
      - 0.1
      b: ''
      c: ''
      continuous: true
      damping: ''
      dead_time:
      - 0.0
      description: <robot name="chain"><link name="link0"/><link name="link1"><inertial><origin
        xyz="0.2 0 0"/> <mass value="4.0"/><inertia ixx="0.005333333333333334" iyy="0.053333333333333344"
        izz="0.053333333333333344" ixy="0" ixz="0" iyz="0"/></inertial></link><joint
        name="joint0" type="revolute"> <parent link="link0"/><child link="link1"/><origin
        xyz="0 0 0"/> <axis xyz="0 -1 0"/><limit lower="-2.8" upper="2.8" effort="60.0"
        velocity="2.0"/> </joint><link name="link2"><inertial><origin xyz="0.15 0
        0"/> <mass value="2.0"/><inertia ixx="0.0015" iyy="0.015" izz="0.015" ixy="0"
        ixz="0" iyz="0"/></inertial></link><joint name="joint1" type="revolute"> <parent
        link="link1"/><child link="link2"/><origin xyz="0.4 0 0"/> <axis xyz="0 -1
        0"/><limit lower="-2.8" upper="2.8" effort="20.0" velocity="2.0"/> </joint></robot>
      equations: ''
      file: ''
      friction: ''
      function: ''
      gravity_compensated: false
      initial_gain: ''
      input_offset:
      - 0.0
      input_order: 1
      output_offset:
      - 0.0
      output_order: 1
      payload: 0.0
      payload_link: ''
      payload_offset:
      - 0.0
      transfer_functions: ''
      type: urdf
    noise_filter: 0.7396
    operating_point: ''
    outputs:
    - joint0
    - joint1
    record:
      file: ''
    reference:
      acceleration: 0.6
      expressions:
      - 0.2*(1 - cos(3*t))
      - 0.1*(cos(4*t) - 1)
      fields: ''
      idle: ''
      qos:
        depth: 10
        durability: volatile
        reliability: auto
      smoothing: 0.04
      speed: 0.0
      timeout: 0.0
      tolerance: 0.05
      topic:
      - reference
      turn_radius: 0.0
      turn_rate: 1.2
      type:
      - trajectory_msgs/msg/JointTrajectory
    safety:
      frozen_time: 0.0
      hold: false
      input: ''
      max_error:
      - .inf
      timeout: 0.0
    sample_time: 0.01
    settling_time: 0.0
    signal:
      fields: ''
      qos:
        depth: 10
        durability: volatile
        reliability: best_effort
      timeout: 0.0
      topic:
      - signal
      type:
      - sensor_msgs/msg/JointState
    signals: ''
    solver:
      max_iterations: 100
      qp: auto
      time_budget: 0.0
    stability_guard: true
    start_type_description_service: true
    terminal_cost: false
    trigger: timer
    unmeasured: ''
    use_sim_time: false
    weights:
      input:
      - 0.0
      move:
      - 1.08e-05
      - 4.26e-05
      output:
      - 1.0
      - 1.0
      output_limit:
      - 1000.0

