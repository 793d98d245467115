# gym-electric-motor's series motor runs up from rest, where its torque has no slope, within a limit
# on its current. The model leaves out the load's dry friction.
/**/edlmpc_controller:
  ros__parameters:
    sample_time: 0.002
    outputs: [speed, current]
    inputs: [voltage]
    model:
      equations:
        - "current' = (voltage - 0.064*current - 0.0017*current*speed)/0.00542"
        - "speed' = (0.0017*current^2 - 0.05*speed)/0.0026"
    limits: {input_min: [0.0], input_max: [60.0], output_max: [.inf, 97.0]}
    initial_input: [0.0]
    measurement: {noise: [0.2, 0.5]}
    reference: {expressions: ["100", "54.2"]}
    settling_time: 0.15
/**/plant_simulator:
  ros__parameters:
    initial_output: [0.0]
    noise: [0.2, 0.5]
    steps: 190
