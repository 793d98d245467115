# Python Vehicle Simulator's Otter gets under way from rest, where its propellers have no slope,
# and turns. The model leaves out heave, roll, pitch, the cross-flow drag and the propellers' lag.
/**/edlmpc_controller:
  ros__parameters:
    sample_time: 0.2
    outputs: [surge, heading]
    inputs: [left, right]
    angles: [heading]
    model:
      equations:
        - "port = (0.01108 if left > 0 else 0.00645)*left*abs(left)"
        - "starboard = (0.01108 if right > 0 else 0.00645)*right*abs(right)"
        - "surge' = (port + starboard - 77.6*surge + 162.5*sway*rate)/85.5"
        - "sway' = -sway - 85.5*surge*rate/162.5"
        - "heading' = rate"
        - "moment = 0.395*(port - starboard) - 77*surge*sway - 12.25*surge*rate"
        - "rate' = moment/42.65 - (1 + 10*abs(rate))*rate"
    limits: {input_min: [-101.0], input_max: [103.0]}
    initial_input: [0.0]
    measurement: {noise: [0.02, 0.01]}
    reference: {expressions: ["1.5", "1"]}
    settling_time: 10.0
/**/plant_simulator:
  ros__parameters:
    initial_output: [0.0]
    noise: [0.02, 0.01]
    steps: 125
