# pcgym's four tanks raise both lower levels, unequally. Each pump mostly feeds the far side, so a
# zero is unstable.
/**/edlmpc_controller:
  ros__parameters:
    sample_time: 10.0
    outputs: [h1, h2]
    inputs: [v1, v2]
    model:
      initial_state: {h3: 0.184, h4: 0.0943}
      equations:
        - "q1 = 0.0035*sqrt(2*9.81*max(h1, 0))"
        - "q2 = 0.003*sqrt(2*9.81*max(h2, 0))"
        - "q3 = 0.002*sqrt(2*9.81*max(h3, 0))"
        - "q4 = 0.0025*sqrt(2*9.81*max(h4, 0))"
        - "h1' = 0.2*8.5e-4*v1 + q3 - q1"
        - "h2' = 0.2*9.5e-4*v2 + q4 - q2"
        - "h3' = 0.8*9.5e-4*v2 - q3"
        - "h4' = 0.8*8.5e-4*v1 - q4"
    limits: {input_min: [0.0], input_max: [10.0]}
    initial_input: [5.0]
    measurement: {noise: [0.0005]}
    reference: {expressions: ["0.14", "0.14"]}
    settling_time: 600.0
/**/plant_simulator:
  ros__parameters:
    initial_output: [0.09, 0.1072]
    noise: [0.0005]
    steps: 150
