"""Random plants, and an optimal move for them that shares no code with the product."""

import casadi as ca
import numpy as np

from edlmpc_ros import from_equations


class RandomPlant:
    """Linear terms, and unless `linear` the cross terms y*u and sin(y + u)."""

    def __init__(self, seed, linear=False):
        rng = self.rng = np.random.default_rng(seed)
        self.outputs, self.inputs = (int(count) for count in rng.integers(1, 4, 2))
        self.delay = int(rng.integers(1, 4))
        self.depth = self.delay + 2
        self.a = rng.uniform(-0.6, 0.6, (2, self.outputs, self.outputs)) / self.outputs
        self.b = rng.uniform(-0.3, 0.3, (2, self.outputs, self.inputs))
        self.b[0] += np.eye(self.outputs, self.inputs)
        self.cross = rng.uniform(-0.15, 0.15, (self.outputs, 2)) * (not linear)
        self.pairs = rng.integers(0, (self.outputs, self.inputs), (self.outputs, 2))

    def model(self):
        equations = []
        for row, (i, j) in enumerate(self.pairs):
            terms = [
                f"{v:.17g}*y{c}[k-{lag + 1}]" for (lag, c), v in np.ndenumerate(self.a[:, row])
            ]
            terms += [
                f"{v:.17g}*u{c}[k-{lag + self.delay}]"
                for (lag, c), v in np.ndenumerate(self.b[:, row])
            ]
            if self.cross.any():
                u = f"u{j}[k-{self.delay}]"
                terms += [f"{self.cross[row, 0]:.17g}*y{i}[k-1]*{u}"]
                terms += [f"{self.cross[row, 1]:.17g}*sin(y{i}[k-2] + {u})"]
            equations.append(f"y{row}[k] = " + " + ".join(terms))
        names = [f"y{i}" for i in range(self.outputs)], [f"u{i}" for i in range(self.inputs)]
        return from_equations(equations, *names)

    def next(self, y, u):
        """Return y(k+1) as a CasADi column from lists that end with y(k) and u(k)."""
        value = sum(
            ca.DM(self.a[lag]) @ y[-1 - lag] + ca.DM(self.b[lag]) @ u[-self.delay - lag]
            for lag in range(2)
        )
        extra = [
            self.cross[row, 0] * y[-1][int(i)] * u[-self.delay][int(j)]
            + self.cross[row, 1] * ca.sin(y[-2][int(i)] + u[-self.delay][int(j)])
            for row, (i, j) in enumerate(self.pairs)
        ]
        return value + ca.vertcat(*extra)

    def optimum(self, y, u, reference, disturbance, settings, constraints=(), start=None):
        """Solve (36) with IPOPT, given y up to k and u up to k-1. Return the plan, or None."""
        horizon, limits = settings.horizon, settings.limits
        free = settings.control_horizon or horizon
        plan = ca.SX.sym("u", self.inputs, free)
        offset = y[-1] - self.next(y[:-1], u) - disturbance[0]
        q = np.resize(settings.output_weight, (horizon, self.outputs))
        weight = np.resize(settings.move_weight, (horizon, self.inputs))
        y, u, cost, energy, rows = list(y), list(u), 0, 0, []
        for step in range(horizon):
            u.append(plan[:, min(step, free - 1)])
            y.append(self.next(y, u) + offset + disturbance[step + 1])
            rows += [(ca.vertcat(*one(y[-2], u[-1], y[-1])), -np.inf, 0) for one in constraints]
            move = u[-1] - u[-2]
            cost += ca.dot(q[step], (y[-1] - reference[step]) ** 2) + ca.dot(weight[step], move**2)
            energy += ca.sumsqr(u[-1])
            if step < free:
                rows.append((move, -limits.move_max, limits.move_max))
            cost += settings.input_weight * ca.sumsqr(u[-1] - settings.input_target)
            if limits.input_norm < np.inf:
                rows.append((ca.sumsqr(u[-1]), -np.inf, limits.input_norm**2))
            if step + 1 >= self.delay and settings.output_limit_weight < np.inf:
                excess = y[-1] - ca.fmin(ca.fmax(y[-1], limits.output_min), limits.output_max)
                cost += settings.output_limit_weight * ca.dot(q[step], excess**2)
            elif step + 1 >= self.delay:
                rows.append((y[-1], limits.output_min, limits.output_max))
        rows.append((energy, -np.inf, limits.input_energy))
        options = {"print_level": 0, "sb": "yes", "tol": 1e-12, "bound_relax_factor": 0}
        solver = ca.nlpsol(
            "optimum",
            "ipopt",
            {"x": ca.vec(plan), "f": cost, "g": ca.vertcat(*(row[0] for row in rows))},
            {"ipopt": options, "print_time": False},
        )
        lower, upper = (
            np.concatenate([np.full(row[0].numel(), row[side]) for row in rows]) for side in (1, 2)
        )
        start = 0 if start is None else np.ravel(start)
        found = solver(x0=start, lbx=limits.input_min, ubx=limits.input_max, lbg=lower, ubg=upper)
        return np.array(found["x"]).reshape(free, -1) if solver.stats()["success"] else None


def drive(plant, controller, steps):
    """Yield the data and the result of each step of a disturbed run."""
    horizon = controller.settings.horizon
    y = [ca.DM.zeros(plant.outputs)] * plant.depth
    u = [ca.DM.zeros(plant.inputs)] * plant.depth
    w = 0.05 * plant.rng.normal(size=(steps + horizon + 1, plant.outputs))
    for k in range(steps):
        reference = plant.rng.uniform(-1, 1, plant.outputs) + np.zeros((horizon, 1))
        preview = w[k : k + horizon + 1]
        result = controller.step(np.ravel(y[-1]), reference, preview)
        yield (y, u, reference, preview), result
        u = [*u, ca.DM(result.u)]
        y = [*y, plant.next(y, u) + w[k + 1]]


def tank(y, u):
    """A Python model with two samples of dead time."""
    return 0.9 * y[0] + 0.1 * np.tanh(u[1])


def fragile(y, u):
    """A Python model with a fault that shows only at one measurement."""
    if y[0, 0] == 13.0:
        raise KeyError("unlucky")
    return 0.9 * y[0] + 0.1 * u[0]
