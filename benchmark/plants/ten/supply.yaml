# Python Vehicle Simulator's supply vessel shifts its station with six thrusters, in rpm, from rest.
# The model leaves out their lag, and the coupling of sway and yaw.
/**/edlmpc_controller:
  ros__parameters:
    sample_time: 1.0
    outputs: [north, east, heading]
    inputs: [bow1, bow2, stern1, stern2, main1, main2]
    angles: [heading]
    model:
      equations:
        - "f1 = 3.2*bow1*abs(bow1)"
        - "f2 = 3.2*bow2*abs(bow2)"
        - "f3 = 3.2*stern1*abs(stern1)"
        - "f4 = 3.2*stern2*abs(stern2)"
        - "f5 = 31.2*main1*abs(main1)"
        - "f6 = 31.2*main2*abs(main2)"
        - "north' = surge*cos(heading) - sway*sin(heading)"
        - "east' = surge*sin(heading) + sway*cos(heading)"
        - "heading' = rate"
        - "surge' = (f5 + f6 - 7.71e4*surge)/6.76e6"
        - "sway' = (f1 + f2 + f3 + f4 - 2.55e5*sway)/1.134e7"
        - "rate' = (30*(f1 - f4) + 22*(f2 - f3) + 8*(f6 - f5) - 3.85e8*rate)/4.45e9"
    limits: {input_min: [-250.0, -250.0, -250.0, -250.0, -160.0, -160.0], input_max: [250.0, 250.0, 250.0, 250.0, 160.0, 160.0]}
    initial_input: [0.0]
    measurement: {noise: [0.05, 0.05, 0.002]}
    reference: {expressions: ["10", "5", "0.3"]}
    settling_time: 60.0
/**/plant_simulator:
  ros__parameters:
    initial_output: [0.0]
    noise: [0.05, 0.05, 0.002]
    steps: 150
