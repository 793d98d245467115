# Example 1 of the paper: the linear plant (25) follows a unit ramp under the explicit law.
# The error settles at 2 lambda / 15.
/**/edlmpc_controller:
  ros__parameters:
    sample_time: 0.01
    outputs: ["y"]  # unquoted, ROS 2 reads y as true
    inputs: [u]
    model:
      type: equations
      equations: ["y[k] = 0.8*y[k-2] + u[k-4] + 0.5*u[k-5]"]
    method: explicit
    horizon: 4
    weights: {output: 1.0, move: 1.0}
    reference:
      expressions: ["k"]
    autostart: true
/**/plant_simulator:
  ros__parameters:
    sample_time: 0.01
    outputs: ["y"]  # unquoted, ROS 2 reads y as true
    inputs: [u]
    model:
      type: equations
      equations: ["y[k] = 0.8*y[k-2] + u[k-4] + 0.5*u[k-5]"]
    score_from: 200
    steps: 700
    lockstep: true
