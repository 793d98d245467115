"""Every parameter of the two nodes: the source of validation, descriptors and reference page."""

import math
from collections.abc import Callable
from typing import Any

from edlmpc_ros.model.adaptive import ADAPTATION_METHODS, Adaptation
from edlmpc_ros.model.base import MAX_ORDER
from edlmpc_ros.problem.settings import (
    EXCITATION_SHAPES,
    MAX_HORIZON,
    METHODS,
    QP_SOLVERS,
    Excitation,
    Settings,
)
from edlmpc_ros.scenario.parameter import AUTO, Change, Kind, Parameter, Schema, Values
from edlmpc_ros.scenario.preset import ROBOTS

FLAG, WHOLE, NUMBER, TEXT, NUMBERS, TEXTS = Kind
LIVE, STATIC, STARTUP = Change
P = Parameter
_DEFAULTS = Settings()
_INF = math.inf
_JOINT_STATE = "sensor_msgs/msg/JointState"
TRAJECTORY = "trajectory_msgs/msg/JointTrajectory"
PLANT_MODEL_TYPES = ("equations", "transfer_function", "state_space", "python")
ROBOT_MODEL_TYPES = tuple(kind for robot in ROBOTS for kind in robot.MODEL_TYPES)

# fmt: off


def _automatic(name: str, usual: Any) -> Callable[[Values], Any]:
    """Return what "auto" means: the `usual` value, unless a robot has its own."""
    return lambda values: next(
        (one.AUTOMATIC[name] for one in ROBOTS if name in one.AUTOMATIC and one.applies(values)),
        usual,
    )


def _plant(*more_types: str) -> list[Parameter]:
    return [
        P("sample_time", NUMBER, None, "Seconds between samples.", minimum=1e-9, maximum=1e6),
        P("outputs", TEXTS, None, "Names of the outputs y, which have references or limits."),
        P("unmeasured", TEXTS, (), "The outputs that have no sensor."),
        P("inputs", TEXTS, None, "Names of the inputs u."),
        P("signals", TEXTS, (), "Names of what is measured but not controlled."),
        P("model.type", TEXT, "equations", "How the model is given.",
          choices=(*PLANT_MODEL_TYPES, *ROBOT_MODEL_TYPES, *more_types)),
        P("model.equations", TEXTS, (), "Difference or differential equations, and definitions."),
        P("model.constants.NAME", NUMBER, None, "A named number in equations or constraints.",
          LIVE),
        P("model.initial_state.NAME", NUMBER, None,
          "Where a state without a sensor starts, or a URDF's locked joint is; 0 if not given.",
          any_name=True),
        P("model.transfer_functions", TEXTS, (),
          "A ratio of polynomials in s or z for each output and input or signal, row by row."),
        P("model.dead_time", NUMBERS, (0.0,),
          "Seconds of delay: one value for all inputs, one for each input, one for each input and "
          "signal, or one for each transfer function.", minimum=0),
        P("model.a", NUMBERS, (), "State-space matrix A, row by row."),
        P("model.b", NUMBERS, (), "State-space matrix B, row by row: inputs, then signals."),
        P("model.c", NUMBERS, (), "State-space matrix C, row by row."),
        P("model.continuous", FLAG, True,
          "The state-space matrices give dx/dt; false means x(k+1)."),
        P("model.output_offset", NUMBERS, (0.0,),
          "Outputs at the operating point of a transfer function or state-space model."),
        P("model.input_offset", NUMBERS, (0.0,), "Inputs at that operating point."),
        P("model.function", TEXT, "", "A Python model, as package.module:function.", STARTUP),
        P("model.file", TEXT, "",
          "urdf: a path or package:// address; empty takes the robot_description topic. For the "
          "simulator's mujoco: an MJCF file, or the name of a shipped one.", STARTUP),
        *(row for robot in ROBOTS for row in robot.MODEL),
        P("model.output_order", WHOLE, 1, "Ly, where it cannot be derived.",
          minimum=1, maximum=MAX_ORDER),
        P("model.input_order", WHOLE, 1, "Lu, dead time included, where it cannot be derived.",
          minimum=1, maximum=MAX_ORDER),
    ]


def _wire(prefix: str, message: str, qos: str) -> list[Parameter]:
    return [
        P(f"{prefix}.topic", TEXTS, (prefix,), "The topic, or one for each channel."),
        P(f"{prefix}.type", TEXTS, (message,),
          "The message type, or one for each channel.", STARTUP),
        P(f"{prefix}.fields", TEXTS, (),
          "The field path, or one for each channel; empty takes the type's usual field."),
        *_qos(prefix, qos),
    ]


def _qos(prefix: str, qos: str) -> list[Parameter]:
    return [
        P(f"{prefix}.qos.reliability", TEXT, qos,
          "auto subscribes both ways, and publishes reliably.",
          choices=("best_effort", "reliable", "auto")),
        P(f"{prefix}.qos.durability", TEXT, "volatile", "transient_local is a latched topic.",
          choices=("volatile", "transient_local")),
        P(f"{prefix}.qos.depth", WHOLE, 10, "Length of the queue.", minimum=1, maximum=10_000),
    ]


CONTROLLER = Schema(
    "edlmpc_controller",
    *_plant("adaptive"),
    P("model.initial_gain", NUMBERS, (),
      "adaptive: the first guess of the input block, row by row."),
    P("adaptation.method", TEXT, Adaptation.method, "How the PJM is estimated.", LIVE,
      ADAPTATION_METHODS),
    P("adaptation.forgetting", NUMBER, Adaptation.forgetting,
      "least_squares: the weight left to older data at each exciting sample.", LIVE),
    P("adaptation.step_size", NUMBER, Adaptation.step_size,
      "projection: the share of each error that is removed.", LIVE),
    P("adaptation.frozen", FLAG, False, "Keep the estimate as it is.", LIVE),
    P("adaptation.save_file", TEXT, "", "Where ~/save_model writes the estimate.", STARTUP),
    P("method", TEXT, _DEFAULTS.method,
      "implicit follows the model along the horizon; explicit freezes the PJM.", LIVE, METHODS),
    P("settling_time", NUMBER, 0.0,
      "Seconds to settle. Tunes whichever of horizon, control_horizon, terminal_cost, "
      "weights.output, weights.move and noise_filter are left out or auto. 0 is off.", LIVE,
      minimum=0),
    P("operating_point", TEXTS, (),
      "Where a nonlinear model is tuned: NAME=VALUE or NAME=LOW:HIGH for outputs, inputs, hidden "
      "states or signals.", LIVE),
    P("horizon", WHOLE, _DEFAULTS.horizon, "N, the number of predicted samples.", LIVE,
      minimum=1, maximum=MAX_HORIZON, tunable=True),
    P("control_horizon", WHOLE, 0, "How many moves are free; 0 means N.", LIVE,
      minimum=0, maximum=MAX_HORIZON, tunable=True),
    P("weights.output", NUMBERS, (_DEFAULTS.output_weight,),
      "Q: one number, one for each output, or one for each step and output.", LIVE,
      minimum=0, tunable=True),
    P("weights.move", NUMBERS, (_DEFAULTS.move_weight,),
      "lambda: one number, one for each input, or one for each step and input.", LIVE,
      minimum=0, tunable=True),
    P("weights.input", NUMBERS, (0.0,),
      "Pull of each input towards input_target: one number, one for each input, or one for each "
      "step and input.", LIVE, minimum=0),
    P("input_target", NUMBERS, (0.0,), "Where weights.input wants each input to rest.", LIVE),
    P("weights.output_limit", NUMBERS, AUTO,
      "The weight on the squared excess over an output limit, as a multiple of that output's Q. "
      "auto keeps a limit exactly wherever that is affordable, and .inf at any price. For a URDF, "
      "auto is 1000.", LIVE, minimum=0,
      automatic=_automatic("weights.output_limit", None)),
    P("terminal_cost", FLAG, False, "Add the cost beyond the horizon.", LIVE, tunable=True),
    P("limits.input_min", NUMBERS, (-_INF,), "Hard lower limit on each input.", LIVE),
    P("limits.input_max", NUMBERS, (_INF,), "Hard upper limit on each input.", LIVE),
    P("limits.move_max", NUMBERS, (_INF,),
      "Hard limit on each input's change in one sample.", LIVE, minimum=0),
    P("limits.input_energy", NUMBER, _INF,
      "Hard limit on the sum of u^2 over the horizon and all inputs.", LIVE),
    P("limits.input_norm", NUMBER, _INF, "Hard limit on the Euclidean norm of u at each sample.",
      LIVE),
    P("limits.output_min", NUMBERS, (-_INF,),
      "Lower limit on each output, defended by weights.output_limit.", LIVE),
    P("limits.output_max", NUMBERS, (_INF,),
      "Upper limit on each output, defended by weights.output_limit.", LIVE),
    P("limits.output_move_max", NUMBERS, (_INF,),
      "Limit on each output's change in one sample, defended by weights.output_limit.", LIVE),
    P("constraints", TEXTS, (),
      "Inequalities in the equations' language that hold at every sample. One that is linear in "
      "the inputs alone is hard, and the others are soft, as output limits are.", LIVE),
    P("noise_filter", NUMBER, 0.0,
      "Pole of the prediction-error filter, from 0 (off) to below 1.", LIVE, tunable=True),
    P("model.state_min.NAME", NUMBER, None, "The least that a state, and its estimate, can be."),
    P("model.state_max.NAME", NUMBER, None, "The most that it can be."),
    P("stability_guard", FLAG, True,
      "Refuse a live change that would make a stable loop unstable.", LIVE),
    P("initial_input", NUMBERS, AUTO,
      "The input that the plant has when the controller is activated. auto is 0, or for a URDF "
      "what holds the arm.", LIVE, automatic=_automatic("initial_input", (0.0,))),
    P("initial_input_from", TEXTS, (),
      "For each input, the output whose measurement it starts from on every activation, as a "
      "position command must. An empty name leaves that input to initial_input."),
    P("angles", TEXTS, (), "The outputs that wrap at 2 pi."),
    P("autostart", FLAG, False, "Configure and activate at start-up.", STARTUP),
    P("trigger", TEXT, "timer", "Step in the timer callback, or when a measurement arrives.",
      choices=("timer", "measurement")),
    P("solver.max_iterations", WHOLE, AUTO,
      "The most iterations in a step. 1 is the real-time iteration, whose status is ok. auto is 1 "
      "for a URDF, and else 100.", LIVE, minimum=1, maximum=100_000,
      automatic=_automatic("solver.max_iterations", _DEFAULTS.max_iterations)),
    P("solver.time_budget", NUMBER, 0.0,
      "Seconds for one solve. 0 means 80 % of sample_time, and no limit offline or in lockstep.",
      LIVE, minimum=0),
    P("solver.qp", TEXT, "auto", "auto takes the fastest solver that fits; osqp uses OSQP alone.",
      LIVE, QP_SOLVERS),
    P("safety.timeout", NUMBER, 0.0,
      "Seconds without a usable measurement until the safe command. 0 means ten samples, and at "
      "least 0.25 s.", LIVE, minimum=0),
    P("safety.input", NUMBERS, (),
      "The safe command. Empty means initial_input, moved inside the limits, or the last command "
      "for an input in initial_input_from, or what holds a URDF's arm.", LIVE),
    P("safety.hold", FLAG, False,
      "Take the last command as the safe one, as position commands need.", LIVE),
    P("safety.on_alert", TEXT, "auto",
      "stop sends the safe command on mismatch and oscillating, until reactivation. auto is stop "
      "for a URDF and on a Path, and else warn. off also fights any disturbance.", LIVE,
      ("auto", "warn", "stop", "off")),
    P("safety.frozen_time", NUMBER, 0.0,
      "Seconds for which a reading may repeat exactly while the model says that it should move. "
      "0 is off.", LIVE, minimum=0),
    P("safety.max_error", NUMBERS, (_INF,),
      "By output: a tracking error above this for safety.timeout sends the safe command, until "
      "reactivation.", LIVE, minimum=0),
    P("excitation.amplitude", NUMBERS, (0.0,),
      "Size of a random signal added to each input; 0 is off.", LIVE, minimum=0),
    P("excitation.hold", NUMBER, 0.0, "Seconds between its draws. 0 means ten samples.", LIVE,
      minimum=0, maximum=1e9),
    P("excitation.shape", TEXT, Excitation.shape, "Two levels, or any level between them.", LIVE,
      EXCITATION_SHAPES),
    P("excitation.open_loop", FLAG, False,
      "Send initial_input plus the signal, in place of the controller's command.", LIVE),
    P("excitation.seed", WHOLE, 0, "Seed of the signal.", LIVE, minimum=0, maximum=2**32),
    P("record.file", TEXT, "", "A CSV file for the measurements and commands.", STARTUP),
    *_wire("measurement", _JOINT_STATE, "best_effort"),
    P("measurement.noise", NUMBERS, (0.0,),
      "By output: the standard deviation of its sensor. 0 has it found from the readings.", LIVE,
      minimum=0),
    P("measurement.max_change", NUMBERS, (_INF,),
      "By output: a reading further than this from its prediction is bridged as an outlier.", LIVE,
      minimum=0),
    *_wire("command", _JOINT_STATE, "reliable"),
    P("command.stamp", TEXT, "auto",
      "auto takes the measurement's stamp while that is recent by the node's clock, and else now.",
      LIVE, ("auto", "now", "measurement")),
    P("applied.topic", TEXTS, (),
      "What the actuator really got: the topic, or one for each input. Empty is off."),
    P("applied.type", TEXTS, (), "Its message type; empty is that of the command.", STARTUP),
    P("applied.fields", TEXTS, (),
      "Its field paths; empty takes the command's, or the usual field of another type."),
    *_qos("applied", "best_effort"),
    P("reference.expressions", TEXTS, (),
      "A function of k and t for each output. Empty means reference.idle.", LIVE),
    P("reference.timeout", NUMBER, 0.0,
      "Seconds after which a setpoint that is not repeated gives way to reference.idle. 0 is "
      "never.", LIVE, minimum=0),
    P("reference.idle", NUMBERS, (),
      "The reference before any arrives and after reference.timeout. Empty holds the first "
      "measurement.", LIVE),
    *_wire("reference", TRAJECTORY, "auto"),
    *(row for robot in ROBOTS for row in robot.CONTROLLER),
    P("action.path_tolerance.position", NUMBERS, (_INF,),
      "By output: the error that aborts a goal on its way, unless the goal gives its own.", LIVE,
      minimum=0),
    P("action.path_tolerance.velocity", NUMBERS, (_INF,), "The same for the velocity.", LIVE,
      minimum=0),
    P("action.goal_tolerance.position", NUMBERS, (0.01,),
      "By output: how near to its last point a goal succeeds, unless it gives its own.", LIVE,
      minimum=0),
    P("action.goal_tolerance.velocity", NUMBERS, (0.05,), "The speed that counts as rest there.",
      LIVE, minimum=0),
    P("action.goal_time_tolerance", NUMBER, 0.0,
      "Seconds after its end by which a goal must succeed. 0 means twice the horizon or "
      "settling_time, and at least 1 s.", LIVE, minimum=0),
    P("action.stop_time", NUMBER, 0.5,
      "Seconds in which a cancelled goal comes to rest from its top speed.", LIVE,
      minimum=0, maximum=1e6),
    P("disturbance.compensate", FLAG, True, "Use disturbance estimates when they arrive.", LIVE),
    P("disturbance.extrapolate", FLAG, False,
      "Continue the trend of an estimate that has no preview, rather than hold it.", LIVE),
    P("disturbance.timeout", NUMBER, 0.0,
      "Seconds past its last point until an estimate is dropped. 0 means three samples.", LIVE,
      minimum=0),
    *_wire("disturbance", TRAJECTORY, "best_effort"),
    *_wire("signal", _JOINT_STATE, "best_effort"),
    P("signal.timeout", NUMBER, 0.0,
      "Seconds without a usable signal until the safe command. 0 means safety.timeout.", LIVE,
      minimum=0),
)

TUNABLE = tuple(name for name, row in CONTROLLER.items() if row.tunable)

SIMULATOR = Schema(
    "plant_simulator",
    *_plant("mujoco", "tclab"),
    P("constraints", TEXTS, (), "Inequalities to draw in the plots; usually the controller's."),
    P("payload.body", TEXT, "", "mujoco or urdf: the body whose mass changes."),
    P("payload.mass", TEXTS, (),
      "Kilograms added to that body, or else to a URDF's payload, as a function of k and t."),
    P("initial_output", NUMBERS, AUTO,
      "The outputs before k = 0. auto is 0, or for a URDF a pose well inside its ranges.",
      automatic=_automatic("initial_output", (0.0,))),
    P("initial_input", NUMBERS, AUTO, "The inputs before the first command; auto is as above.",
      automatic=_automatic("initial_input", (0.0,))),
    P("disturbance.expressions", TEXTS, ("0",),
      "w(k), added to each output's equation. May use rand() and randn()."),
    P("disturbance.publish", FLAG, False, "Tell the controller w(k) to w(k+N)."),
    P("signal.expressions", TEXTS, (), "A function of k and t for each signal."),
    *(row for robot in ROBOTS for row in robot.SIMULATOR),
    P("noise", NUMBERS, (0.0,), "Standard deviation of each sensor's noise.", minimum=0),
    P("seed", WHOLE, 0, "Seed of the noise and of rand().", minimum=0, maximum=2**32),
    P("steps", WHOLE, 0, "The last k. 0 runs until stopped, or for 700 steps offline.",
      minimum=0, maximum=10**9),
    P("lockstep", FLAG, False, "Wait for each command rather than run in real time."),
    P("wait_for_controller", FLAG, False, "In real time, stay at k = 0 until the first command."),
    P("clock_rate", NUMBER, 0.0,
      "Above 0, publish /clock and run this many times faster than real time.",
      minimum=0, maximum=1e6),
    P("divergence_limit", NUMBER, 1e9, "An output larger than this stops the run.", minimum=0),
    P("score_from", WHOLE, 20, "The first k of the reported tracking error.",
      minimum=0, maximum=10**9),
    P("predicted_error", NUMBERS, (),
      "c0, c1, ...: also plot the error predicted as c0 dw(k) + c1 dw(k-1) + ..."),
    P("controller", TEXT, CONTROLLER.node, "The node whose ~/trace supplies the log's reference."),
    P("out", TEXT, "", "Folder for log.csv and the plots. Empty writes none.", STARTUP),
    *_wire("measurement", _JOINT_STATE, "reliable"),
    *_wire("command", _JOINT_STATE, "best_effort"),
    *_wire("signal", _JOINT_STATE, "reliable"),
)
# fmt: on
