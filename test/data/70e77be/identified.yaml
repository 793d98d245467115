# 161 samples of 0.05 s
# Took the times in 't' for s, which puts the rows 0.05 s apart; if that is wrong, add --time-unit.
# speed: order 2, linear
#   free-run fit  99.8 % on recorded.csv (the log that it was fitted to)
#   poles         0.8, 0.0003693 (slowest time constant 0.224 s)
#   from voltage: gain 1.5 ± 0.0017, dead time 0.05 s
# Each ± is a 95 % interval.
# Aim: settling in 1.2 s, peak sensitivity 2, noise gain 32. Met.
# Settles in 0.8 s and recovers from a load in 1.15 s, with peak sensitivity 1.48 and noise gain 0.269.
# Simulated with the limits, a step of 0.29 settles in 0.8 s.
# One of 0.29 also holds with a load, noise, a gain wrong by 20 % and commands a sample late.
/**/edlmpc_controller:
  ros__parameters:
    sample_time: 0.05
    outputs: ["speed"]
    inputs: ["voltage"]
    model:
      type: "equations"
      equations:
        - "speed[k] = 0.8003315056029929*speed[k-1] - 0.0002954550336788728*speed[k-2] + 0.29995832189922716*voltage[k-2] - 2.376685586767853e-05"
    horizon: 13
    limits:
      input_min: [-1.0]
      input_max: [1.0]
    initial_input: [0.0]
    control_horizon: 0
    terminal_cost: true
    weights:
      output: [1.0]
      move: [22.8]
    noise_filter: 0.5858
/**/plant_simulator:
  ros__parameters:
    sample_time: 0.05
    outputs: ["speed"]
    inputs: ["voltage"]
    model:
      equations:
        - "speed[k] = 0.8003315056029929*speed[k-1] - 0.0002954550336788728*speed[k-2] + 0.29995832189922716*voltage[k-2] - 2.376685586767853e-05"
    initial_output: [-0.000118855703417265]
    disturbance:
      expressions: ["-0.03 if k >= 50 else 0"]
    noise: [0.0019]
    steps: 200
