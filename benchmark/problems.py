"""The benchmark's problems: a scenario, and the same plant written again for the peers."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from edlmpc_ros.scenario.scenario import Scenario, load_scenario

# z(k+1) from lists of z(k), z(k-1), ... and u(k), u(k-1), ...
Dynamics = Callable[[list[Any], list[Any]], Any]
TIGHT = {
    "limits.move_max": 0.15,
    "limits.output_min": -0.7,
    "limits.output_max": 0.7,
    "noise_filter": 0.7,
}


class Plant(NamedTuple):
    """A closed loop to run, and its model in the peers' terms."""

    scenario: Scenario
    dynamics: Dynamics

    def changed(self, values: dict[str, Any]) -> "Plant":
        """Return the same plant under other settings."""
        return self._replace(scenario=self.scenario.changed(values))


def example_dynamics(y: list[Any], u: list[Any]) -> Any:
    """Equation (56) of the paper."""
    (a, b), (p, q), (r, s) = (ca.vertsplit(part) for part in (y[1], u[2], u[3]))
    return ca.vertcat(
        a**2 + 0.7 * b**2 + p + 0.5 * q + 0.4 * r**3 + 0.5 * s,
        0.5 * a**2 + 1.3 * b**2 + 0.4 * p + 1.2 * q + 0.2 * r + 0.4 * s**3,
    )


def coupled(channels: int, horizon: int, nonlinear: bool, steps: int, limit: float = 0.8) -> Plant:
    """Return a coupled second-order plant whose references drive the inputs into their limits."""
    rng = np.random.default_rng(channels)
    spread = np.sqrt(6 / channels)
    a = 0.03 * spread * rng.normal(size=(2, channels, channels))
    a += np.multiply.outer([1.1, -0.35], np.eye(channels))
    b = 0.04 * spread * rng.normal(size=(2, channels, channels))
    b += np.multiply.outer([0.2, 0.1], np.eye(channels))
    a, b = a.round(4), b.round(4)

    def dynamics(y: list[Any], u: list[Any]) -> Any:
        value = sum(ca.DM(a[lag]) @ y[lag] + ca.DM(b[lag]) @ u[lag] for lag in range(2))
        if nonlinear:
            neighbour = ca.vertcat(y[0][1:, 0], y[0][0])
            value += 0.05 * ca.sin(neighbour + u[0]) - 0.05 * y[0] * u[1] - 0.03 * y[0] ** 3
        return value

    equations = []
    for row in range(channels):
        terms = [
            f"{weights[lag, row, column]}*{name}{column}[k-{lag + 1}]"
            for name, weights in (("y", a), ("u", b))
            for lag, column in np.ndindex(2, channels)
        ]
        if nonlinear:
            terms += [
                f"0.05*sin(y{(row + 1) % channels}[k-1] + u{row}[k-1])",
                f"-0.05*y{row}[k-1]*u{row}[k-2] - 0.03*y{row}[k-1]^3",
            ]
        equations.append(f"y{row}[k] = {' + '.join(terms)}")
    references = [
        f"0.7*sign(sin(k/{11 + 3 * (i % 7)} + {i})) + 0.3*sin(k/7)" for i in range(channels)
    ]
    values = {"horizon": horizon, "weights.move": 0.1, "plant.noise": 0.002, "plant.steps": steps}
    return Plant(_scenario(equations, references, limit, values), dynamics)


def arm() -> Plant:
    """Return seven joints at 50 Hz, coupled by a constant inertia, under noise and move limits."""
    mixing = np.random.default_rng(7).normal(size=(7, 7))
    gains = (0.002 * np.linalg.inv(np.eye(7) + 0.1 * mixing @ mixing.T)).round(7)
    equations = [
        f"y{row}[k] = 2*y{row}[k-1] - y{row}[k-2] + "
        + " + ".join(f"{gain:.7f}*(u{j}[k-1] + u{j}[k-2])" for j, gain in enumerate(gains[row]))
        for row in range(7)
    ]
    references = [f"0.6*sin(k/{16 + 2 * joint})*(1 - exp(-k/30))" for joint in range(7)]
    values = {"sample_time": 0.02, "horizon": 20, "weights.move": 0.01, "limits.move_max": 0.2}
    values |= {"plant.noise": 1e-3, "plant.steps": 300}
    return Plant(
        _scenario(equations, references, 1.0, values),
        lambda y, u: 2 * y[0] - y[1] + ca.DM(gains) @ (u[0] + u[1]),
    )


def dead_time() -> Plant:
    """Return a first-order lag behind a dead time of 100 samples."""
    values = {"horizon": 150, "weights.move": 0.1, "plant.noise": 0.002, "plant.steps": 400}
    equation = "y0[k] = 0.95*y0[k-1] + 0.05*u0[k-101]"
    return Plant(
        _scenario([equation], ["0.8*sign(sin(k/25))"], 1.0, values),
        lambda y, u: 0.95 * y[0] + 0.05 * u[100],
    )


def tanks() -> Plant:
    """Return the four tanks. The peers get the fewest Runge-Kutta steps that agree."""
    scenario = load_scenario("tanks")
    outlets = ca.DM([0.0035, 0.003, 0.002, 0.0025])
    pumps = ca.DM([[0.2, 0], [0, 0.2], [0, 0.8], [0.8, 0]]) @ ca.diag([0.00085, 0.00095])

    def rates(levels: Any, u: Any) -> Any:
        flows = outlets * ca.sqrt(2 * 9.81 * ca.fmax(levels, 1e-12))
        return pumps @ u - flows + ca.vertcat(flows[2:], 0, 0)

    def dynamics(y: list[Any], u: list[Any], count: int = 2) -> Any:
        levels, step = y[0], scenario.controller["sample_time"] / count
        for _ in range(count):
            slopes = [rates(levels, u[0])]
            for share in (0.5, 0.5, 1):
                slopes.append(rates(levels + share * step * slopes[-1], u[0]))
            levels = levels + step / 6 * (slopes[0] + 2 * (slopes[1] + slopes[2]) + slopes[3])
        return levels

    return Plant(scenario, dynamics)


def robot(
    states: str, inputs: str, rates: list[str], values: dict[str, Any], rates_of: Dynamics
) -> Plant:
    """Return a robot whose states are all measured. The peers get one Runge-Kutta step."""
    names, step = states.split(), values["sample_time"]

    def dynamics(y: list[Any], u: list[Any]) -> Any:
        slopes = []
        for share in (0, 0.5, 0.5, 1):
            state = y[0] + share * step * slopes[-1] if share else y[0]
            slopes.append(ca.vertcat(*rates_of(ca.vertsplit(state), ca.vertsplit(u[0]))))
        return y[0] + step / 6 * (slopes[0] + 2 * (slopes[1] + slopes[2]) + slopes[3])

    common = {
        "outputs": names,
        "inputs": inputs.split(),
        "model.equations": [f"d{x}/dt = {rate}" for x, rate in zip(names, rates, strict=True)],
        "limits.input_min": [-limit for limit in values["limits.input_max"]],
        "weights.move": 0.1,
        "plant.noise": 1e-3,
        "plant.steps": 200,
    }
    return Plant(Scenario("benchmark", {}, {}).changed(common | values), dynamics)


def bicycle() -> Plant:
    """Return a small car that is asked to weave harder than it can steer."""
    rates = ["v*cos(yaw)", "v*sin(yaw)", "v*tan(steer)/0.33", "push"]
    rising = "(1 - exp(-t))"
    references = ["1.5*(t - 1 + exp(-t))", f"0.6*(1 - cos(1.3*t))*{rising}"]
    references += [f"0.5*sin(1.3*t)*{rising}", f"1.6*{rising}"]
    values = {"sample_time": 0.05, "horizon": 25, "limits.input_max": [1.2, 0.15]}
    return robot(
        *("x y yaw v", "push steer", rates, values | {"reference.expressions": references}),
        lambda x, u: [x[3] * ca.cos(x[2]), x[3] * ca.sin(x[2]), x[3] * ca.tan(u[1]) / 0.33, u[0]],
    )


def quadrotor() -> Plant:
    """Return a quadrotor of twelve states, in Euler angles."""
    rates = [
        *("vx", "vy", "vz"),
        "(9.81 + lift)*(cos(roll)*sin(pitch)*cos(yaw) + sin(roll)*sin(yaw))",
        "(9.81 + lift)*(cos(roll)*sin(pitch)*sin(yaw) - sin(roll)*cos(yaw))",
        "(9.81 + lift)*cos(roll)*cos(pitch) - 9.81",
        "p + (q*sin(roll) + r*cos(roll))*tan(pitch)",
        "q*cos(roll) - r*sin(roll)",
        "(q*sin(roll) + r*cos(roll))/cos(pitch)",
        *("10*tx - 0.8*q*r", "10*ty + 0.8*p*r", "5*tz"),
    ]

    def rates_of(x: list[Any], u: list[Any]) -> list[Any]:
        (s1, s2, s3), (c1, c2, c3) = map(ca.sin, x[6:9]), map(ca.cos, x[6:9])
        (p, q, r), thrust = x[9:], 9.81 + u[0]
        turn = q * s1 + r * c1
        return [
            *x[3:6],
            *(thrust * (c1 * s2 * c3 + s1 * s3), thrust * (c1 * s2 * s3 - s1 * c3)),
            thrust * c1 * c2 - 9.81,
            *(p + turn * ca.tan(x[7]), q * c1 - r * s1, turn / c2),
            *(10 * u[1] - 0.8 * q * r, 10 * u[2] + 0.8 * p * r, 5 * u[3]),
        ]

    references = ["1 - cos(2*t)", "0.5*(1 - cos(3*t))", "0.5*(1 - cos(t))"]
    references += ["2*sin(2*t)", "1.5*sin(3*t)", "0.5*sin(t)", *["0"] * 6]
    values = {"sample_time": 0.02, "horizon": 30, "limits.input_max": [4.0, 0.3, 0.3, 0.3]}
    values["reference.expressions"] = references
    return robot("x y z vx vy vz roll pitch yaw p q r", "lift tx ty tz", rates, values, rates_of)


def _scenario(
    equations: list[str], references: list[str], limit: float, values: dict[str, Any]
) -> Scenario:
    common = {
        "sample_time": 0.01,
        "outputs": [f"y{i}" for i in range(len(equations))],
        "inputs": [f"u{i}" for i in range(len(equations))],
        "model.equations": equations,
        "reference.expressions": references,
        "limits.input_min": -limit,
        "limits.input_max": limit,
    }
    return Scenario("benchmark", {}, {}).changed(common | values)


PROBLEMS: dict[str, Callable[[], Plant]] = {
    "example3": lambda: Plant(load_scenario("example3"), example_dynamics),
    "example3_limits": lambda: Plant(
        load_scenario("example3_constrained", {"limits.input_energy": math.inf}), example_dynamics
    ),
    "nonlinear6": lambda: coupled(6, 30, True, 200),
    "nonlinear3_long": lambda: coupled(3, 200, True, 100),
    "nonlinear2_tight": lambda: coupled(2, 20, True, 300).changed(TIGHT),
    "nonlinear6_tight": lambda: coupled(6, 30, True, 120).changed(TIGHT),
    "tanks": tanks,
    "bicycle": bicycle,
    "quadrotor": quadrotor,
    "linear6": lambda: coupled(6, 30, False, 300),
    "arm7": arm,
    "dead_time": dead_time,
}
