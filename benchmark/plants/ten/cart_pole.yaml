# gymnasium's InvertedPendulum moves by 0.5 m. The pole's angle is 0 upright.
/**/edlmpc_controller:
  ros__parameters:
    sample_time: 0.04
    outputs: [x, angle]
    inputs: [push]
    model:
      constants: {mass: 15.49, moment: 1.506, inertia: 0.64}
      equations:
        - "force = 100*push - v + moment*sin(angle)*w^2"
        - "torque = 9.81*moment*sin(angle) - w"
        - "coupling = moment*cos(angle)"
        - "x' = v"
        - "angle' = w"
        - "v' = (inertia*force - coupling*torque)/(mass*inertia - coupling^2)"
        - "w' = (mass*torque - coupling*force)/(mass*inertia - coupling^2)"
    limits: {input_min: [-3.0], input_max: [3.0]}
    initial_input: [0.0]
    measurement: {noise: [0.001, 0.002]}
    reference: {expressions: ["0.5", "0"]}
    settling_time: 4.0
/**/plant_simulator:
  ros__parameters:
    initial_output: [0.0]
    noise: [0.001, 0.002]
    steps: 250
