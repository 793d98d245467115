# A position servo with a noisy encoder, a gain 20 % above the model's, and a load from t = 4 s.
# It has the default tuning; docs/tuning.md improves on it.
/**/edlmpc_controller:
  ros__parameters:
    sample_time: 0.01
    outputs: [angle]
    inputs: [voltage]
    model:
      type: transfer_function
      transfer_functions: ["20/(s^2 + 2*s)"]
    limits: {input_min: [-10.0], input_max: [10.0]}
    reference:
      expressions: ["1 if t >= 1 else 0"]
    autostart: true
/**/plant_simulator:
  ros__parameters:
    sample_time: 0.01
    outputs: [angle]
    inputs: [voltage]
    model:
      type: transfer_function
      transfer_functions: ["24/(s^2 + 2*s)"]
    disturbance:
      expressions: ["0.001 if t >= 4 else 0"]
    noise: [0.001]
    steps: 700
    lockstep: true
