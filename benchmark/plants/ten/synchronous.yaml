# gym-electric-motor's permanent magnet motor runs up to speed within a limit on its currents.
# The model leaves out the load's dry friction.
/**/edlmpc_controller:
  ros__parameters:
    sample_time: 0.001
    outputs: [speed, i_d, i_q]
    inputs: [u_d, u_q]
    model:
      constants: {r: 0.018, l_d: 0.00037, l_q: 0.0012, flux: 0.066, inertia: 0.03884}
      equations:
        - "i_d' = (u_d - r*i_d + 3*speed*l_q*i_q)/l_d"
        - "i_q' = (u_q - r*i_q - 3*speed*(l_d*i_d + flux))/l_q"
        - "speed' = (4.5*(flux + (l_d - l_q)*i_d)*i_q - 0.01*speed)/inertia"
    limits: {input_min: [-140.0], input_max: [140.0],
             output_min: [-.inf, -240.0, -240.0], output_max: [.inf, 240.0, 240.0]}
    initial_input: [0.0]
    measurement: {noise: [0.2, 1.0, 1.0]}
    reference: {expressions: ["100", "0", "3.4"]}
    settling_time: 0.1
/**/plant_simulator:
  ros__parameters:
    initial_output: [0.0]
    noise: [0.2, 1.0, 1.0]
    steps: 250
