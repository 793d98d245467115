# The two-heater lab of the tclab package. From t = 400 s to 900 s the first temperature is asked
# to pass its ceiling. Over DDS the 20 minutes run 100 times faster, on simulated time.
# edlmpc launch sets use_sim_time for the controller; set it yourself if you start the nodes by hand.
/**/edlmpc_controller:
  ros__parameters:
    sample_time: 5.0
    outputs: [t1, t2]
    inputs: [heater1, heater2]
    model:
      # Rounded first-order fits with dead time. The lab itself has four states.
      type: transfer_function
      transfer_functions: ["0.65/(160*s + 1)", "0.05/(160*s + 1)", "0.1/(160*s + 1)", "0.33/(160*s + 1)"]
      dead_time: [15.0]
      output_offset: [21.0]
    horizon: 30
    weights: {output: 1.0, move: 0.5}
    noise_filter: 0.8
    limits: {input_min: [0.0], input_max: [100.0], output_max: [55.0]}
    reference:
      expressions: ["60 if 400 <= t < 900 else 45", "35 if t < 600 else 42"]
    trigger: measurement
    autostart: true
/**/plant_simulator:
  ros__parameters:
    sample_time: 5.0
    outputs: [t1, t2]
    inputs: [heater1, heater2]
    model: {type: tclab}
    steps: 240
    clock_rate: 100.0
    wait_for_controller: true
