# rotorpy's Hummingbird flies 1 m along each axis and turns. The inputs are its rotors' speeds.
# The model leaves out the air's drag and the motors' lag.
/**/edlmpc_controller:
  ros__parameters:
    sample_time: 0.05
    outputs: [east, north, up, roll, pitch, yaw]
    inputs: [n1, n2, n3, n4]
    model:
      constants: {mass: 0.5, arm: 0.1202, jx: 0.00365, jy: 0.00368, jz: 0.00703}
      equations:
        - "f1 = 5.57e-6*n1^2"
        - "f2 = 5.57e-6*n2^2"
        - "f3 = 5.57e-6*n3^2"
        - "f4 = 5.57e-6*n4^2"
        - "lift = (f1 + f2 + f3 + f4)/mass"
        - "east' = ve"
        - "north' = vn"
        - "up' = vu"
        - "ve' = lift*(cos(roll)*sin(pitch)*cos(yaw) + sin(roll)*sin(yaw))"
        - "vn' = lift*(cos(roll)*sin(pitch)*sin(yaw) - sin(roll)*cos(yaw))"
        - "vu' = lift*cos(roll)*cos(pitch) - 9.81"
        - "turn = q*sin(roll) + r*cos(roll)"
        - "roll' = p + turn*tan(pitch)"
        - "pitch' = q*cos(roll) - r*sin(roll)"
        - "yaw' = turn/cos(pitch)"
        - "p' = (arm*(f1 - f2 - f3 + f4) + (jy - jz)*q*r)/jx"
        - "q' = (arm*(f3 + f4 - f1 - f2) + (jz - jx)*p*r)/jy"
        - "r' = (0.0244*(f1 - f2 + f3 - f4) + (jx - jy)*p*q)/jz"
    limits: {input_min: [0.0], input_max: [1500.0]}
    initial_input: [469.2]
    measurement: {noise: [0.005]}
    reference: {expressions: ["1", "1", "1", "0", "0", "0.5"]}
    settling_time: 3.0
/**/plant_simulator:
  ros__parameters:
    initial_output: [0.0]
    noise: [0.005]
    steps: 120
