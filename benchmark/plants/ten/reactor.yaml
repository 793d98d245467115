# pcgym's stirred reactor goes from one rest to another, by its jacket's temperature.
/**/edlmpc_controller:
  ros__parameters:
    sample_time: 6.0
    outputs: [ca, temp]
    inputs: [jacket]
    model:
      equations:
        - "reaction = 7.2e10*exp(-8750/temp)*ca"
        - "ca' = (1 - ca - reaction)/60"
        - "temp' = (350 - temp + 209.2*reaction + 2.092*(jacket - temp))/60"
    limits: {input_min: [295.0], input_max: [302.0]}
    initial_input: [301.44]
    measurement: {noise: [0.001, 0.1]}
    reference: {expressions: ["0.9", "321.72"]}
    settling_time: 240.0
/**/plant_simulator:
  ros__parameters:
    initial_output: [0.85, 327.29]
    noise: [0.001, 0.1]
    steps: 120
