# gymnasium's Reacher joins a circle with its fingertip, which a camera sees. Its joints have no
# sensors. The model leaves out the links' inertia, which is small beside the motors'.
/**/edlmpc_controller:
  ros__parameters:
    sample_time: 0.02
    outputs: [tip_x, tip_y]
    inputs: [shoulder, elbow]
    model:
      initial_state: {q1: 0.0, q2: 1.5708}
      equations:
        - "tip_x = 0.1*cos(q1) + 0.11*cos(q1 + q2)"
        - "tip_y = 0.1*sin(q1) + 0.11*sin(q1 + q2)"
        - "q1' = w1"
        - "q2' = w2"
        - "w1' = 200*shoulder - w1"
        - "w2' = 200*elbow - w2"
    limits: {input_min: [-1.0], input_max: [1.0]}
    initial_input: [0.0]
    measurement: {noise: [0.0005]}
    reference: {expressions: ["0.12 + 0.04*cos(pi*t)", "0.04*sin(pi*t)"]}
    settling_time: 0.6
/**/plant_simulator:
  ros__parameters:
    initial_output: [0.1, 0.11]
    noise: [0.0005]
    steps: 150
