# Example 2 of the paper: the nonlinear plant (56) under ciMPC (59).
/**/edlmpc_controller:
  ros__parameters:
    sample_time: 0.01
    outputs: [y1, y2]
    inputs: [u1, u2]
    model:
      type: equations
      equations:
        - "y1[k] = y1[k-2]^2 + 0.7*y2[k-2]^2 + u1[k-3] + 0.5*u2[k-3] + 0.4*u1[k-4]^3 + 0.5*u2[k-4]"
        - "y2[k] = 0.5*y1[k-2]^2 + 1.3*y2[k-2]^2 + 0.4*u1[k-3] + 1.2*u2[k-3] + 0.2*u1[k-4] + 0.4*u2[k-4]^3"
    method: implicit
    horizon: 4
    weights: {output: 1.0, move: 0.0}
    limits:
      input_min: [-5.0, -.inf]
      input_max: [0.6, .inf]
      input_energy: 1.0
    reference:
      expressions:
        - "0.2*sin(k/20) - 0.2*sin(k/10) - 0.2*cos(k/5) + 0.2*cos(k/2) if k <= 350 else 0.5*(-1)^round((k+1)/50)"
        - "-0.2*cos(k/15) - 0.2*sin(k/25) + 0.2*sin(k/5) + 0.2*cos(k/3) if k <= 350 else -0.5*(-1)^round((k+1)/50)"
    autostart: true
/**/plant_simulator:
  ros__parameters:
    sample_time: 0.01
    outputs: [y1, y2]
    inputs: [u1, u2]
    model:
      type: equations
      equations:
        - "y1[k] = y1[k-2]^2 + 0.7*y2[k-2]^2 + u1[k-3] + 0.5*u2[k-3] + 0.4*u1[k-4]^3 + 0.5*u2[k-4]"
        - "y2[k] = 0.5*y1[k-2]^2 + 1.3*y2[k-2]^2 + 0.4*u1[k-3] + 1.2*u2[k-3] + 0.2*u1[k-4] + 0.4*u2[k-4]^3"
    steps: 700
    lockstep: true
