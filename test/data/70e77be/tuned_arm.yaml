# Aim: settling in 0.4 s, peak sensitivity 3. Met.
# Settles in 0.29 s and recovers from a load in 0.39 s, with peak sensitivity 2.52 and noise gain 834.
# Simulated with the limits, a step of 0.1 settles in 0.23 s.
# One of 0.1 also holds with a load, noise, a gain wrong by 20 % and commands a sample late.
# The model is nonlinear; this holds near effort0 = 18.6, effort1 = 2.94.
/**/edlmpc_controller:
  ros__parameters:
    inputs: ["effort0", "effort1"]
    model:
      armature: [0.1]
      description: "<robot name=\"chain\"><link name=\"link0\"/><link name=\"link1\"><inertial><origin xyz=\"0.2 0 0\"/> <mass value=\"4.0\"/><inertia ixx=\"0.005333333333333334\" iyy=\"0.053333333333333344\" izz=\"0.053333333333333344\" ixy=\"0\" ixz=\"0\" iyz=\"0\"/></inertial></link><joint name=\"joint0\" type=\"revolute\"> <parent link=\"link0\"/><child link=\"link1\"/><origin xyz=\"0 0 0\"/> <axis xyz=\"0 -1 0\"/><limit lower=\"-2.8\" upper=\"2.8\" effort=\"60.0\" velocity=\"2.0\"/> </joint><link name=\"link2\"><inertial><origin xyz=\"0.15 0 0\"/> <mass value=\"2.0\"/><inertia ixx=\"0.0015\" iyy=\"0.015\" izz=\"0.015\" ixy=\"0\" ixz=\"0\" iyz=\"0\"/></inertial></link><joint name=\"joint1\" type=\"revolute\"> <parent link=\"link1\"/><child link=\"link2\"/><origin xyz=\"0.4 0 0\"/> <axis xyz=\"0 -1 0\"/><limit lower=\"-2.8\" upper=\"2.8\" effort=\"20.0\" velocity=\"2.0\"/> </joint></robot>"
      type: "urdf"
    outputs: ["joint0", "joint1"]
    reference:
      expressions: ["0.2*(1 - cos(3*t))", "0.1*(cos(4*t) - 1)"]
    sample_time: 0.01
    horizon: 22
    control_horizon: 2
    terminal_cost: false
    weights:
      output: [1.0, 1.0]
      move: [1.08e-05, 4.26e-05]
    noise_filter: 0.7396
/**/plant_simulator:
  ros__parameters:
    sample_time: 0.01
    outputs: ["joint0", "joint1"]
    inputs: ["effort0", "effort1"]
    model:
      type: "urdf"
      description: "<robot name=\"chain\"><link name=\"link0\"/><link name=\"link1\"><inertial><origin xyz=\"0.2 0 0\"/> <mass value=\"4.0\"/><inertia ixx=\"0.005333333333333334\" iyy=\"0.053333333333333344\" izz=\"0.053333333333333344\" ixy=\"0\" ixz=\"0\" iyz=\"0\"/></inertial></link><joint name=\"joint0\" type=\"revolute\"> <parent link=\"link0\"/><child link=\"link1\"/><origin xyz=\"0 0 0\"/> <axis xyz=\"0 -1 0\"/><limit lower=\"-2.8\" upper=\"2.8\" effort=\"60.0\" velocity=\"2.0\"/> </joint><link name=\"link2\"><inertial><origin xyz=\"0.15 0 0\"/> <mass value=\"2.0\"/><inertia ixx=\"0.0015\" iyy=\"0.015\" izz=\"0.015\" ixy=\"0\" ixz=\"0\" iyz=\"0\"/></inertial></link><joint name=\"joint1\" type=\"revolute\"> <parent link=\"link1\"/><child link=\"link2\"/><origin xyz=\"0.4 0 0\"/> <axis xyz=\"0 -1 0\"/><limit lower=\"-2.8\" upper=\"2.8\" effort=\"20.0\" velocity=\"2.0\"/> </joint></robot>"
      armature: [0.1]
