# pcgym's extraction column of five stages goes from one rest to another. Only what leaves it is
# measured. The flows are in cubic metres an hour.
/**/edlmpc_controller:
  ros__parameters:
    sample_time: 120.0
    outputs: [x5, y1]
    inputs: [liquid, gas]
    model:
      initial_state: {x1: 0.2999, x2: 0.1449, x3: 0.0692, x4: 0.0333, y2: 0.1445, y3: 0.0928, y4: 0.0676, y5: 0.0556}
      equations:
        - "x1' = (liquid*(0.6 - x1)/5 - 5*(x1 - y1^2))/3600"
        - "y1' = (gas*(y2 - y1)/5 + 5*(x1 - y1^2))/3600"
        - "x2' = (liquid*(x1 - x2)/5 - 5*(x2 - y2^2))/3600"
        - "y2' = (gas*(y3 - y2)/5 + 5*(x2 - y2^2))/3600"
        - "x3' = (liquid*(x2 - x3)/5 - 5*(x3 - y3^2))/3600"
        - "y3' = (gas*(y4 - y3)/5 + 5*(x3 - y3^2))/3600"
        - "x4' = (liquid*(x3 - x4)/5 - 5*(x4 - y4^2))/3600"
        - "y4' = (gas*(y5 - y4)/5 + 5*(x4 - y4^2))/3600"
        - "x5' = (liquid*(x4 - x5)/5 - 5*(x5 - y5^2))/3600"
        - "y5' = (gas*(0.05 - y5)/5 + 5*(x5 - y5^2))/3600"
    limits: {input_min: [5.0, 10.0], input_max: [500.0, 1000.0]}
    initial_input: [20.0, 60.0]
    measurement: {noise: [0.001]}
    reference: {expressions: ["0.1372", "0.5128"]}
    settling_time: 3600.0
/**/plant_simulator:
  ros__parameters:
    initial_output: [0.0165, 0.2445]
    noise: [0.001]
    steps: 90
