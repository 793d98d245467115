"""Soak a real controller node: random live changes, bad samples and lifecycle cycles.

Fails if a command leaves its limits or the node's memory grows. Needs the `test` extra.
"""

import argparse
import math
import os
import sys
import tempfile
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np

os.environ["ROS_AUTOMATIC_DISCOVERY_RANGE"] = "LOCALHOST"
os.environ.setdefault("ROS_DOMAIN_ID", "17")
sys.path.insert(0, str(Path(__file__).parents[1] / "test"))

from edlmpc_ros.ros.messages import to_nanoseconds
from support.stack import Stack, joint_state

PERIOD = 10_000_000
CONTROLLER = {
    "sample_time": PERIOD / 1e9,
    "outputs": ["a", "b"],
    "inputs": ["u", "v"],
    "model.equations": [
        "a[k] = 0.9*a[k-1] + 0.2*tanh(u[k-2]) + 0.05*v[k-2]",
        "b[k] = 0.8*b[k-1] + 0.05*sin(a[k-1]) + 0.2*v[k-2]",
    ],
    "trigger": "measurement",
    "safety.timeout": math.inf,
    "limits.input_min": -1.0,
    "limits.input_max": 1.0,
}
ALLOWED_GROWTH_MB = 5


def random_change(rng: np.random.Generator) -> dict[str, Any]:
    """Return a few new values, some of which the node must refuse."""

    def sometimes(value: float) -> float:
        return value if rng.random() < 0.5 else math.inf

    choices = {
        "horizon": int(rng.integers(1, 16)),
        "method": str(rng.choice(["implicit", "explicit"])),
        "weights.move": rng.uniform(-0.2, 2),
        "noise_filter": float(rng.choice([0, 0.5, 0.8])),
        "limits.input_min": rng.uniform(-2, -0.1),
        "limits.input_max": rng.uniform(0.1, 2),
        "limits.move_max": sometimes(rng.uniform(0.05, 1)),
        "limits.input_energy": sometimes(rng.uniform(1, 20)),
        "limits.output_max": sometimes(rng.uniform(0.3, 1)),
        "reference.expressions": [f"{rng.uniform(0, 2)}*sin(k/{rng.integers(5, 60)})"],
    }
    return {name: choices[name] for name in rng.choice(list(choices), 3, replace=False).tolist()}


class Soak:
    """The plant and the checks. It waits for each answer, so the limits in force are known."""

    def __init__(self, stack: Stack, seed: int) -> None:
        self.stack, self.rng = stack, np.random.default_rng(seed)
        self.process = stack.start(CONTROLLER)
        self.commands, self.sensor = stack.listen("command"), stack.talk("measurement")
        self.values: dict[str, Any] = dict(CONTROLLER)
        self.counts: Counter[str] = Counter()
        self.y, self.u = np.zeros((2, 2))
        self.settled = False

    def step(self, k: int) -> None:
        a, b = self.y + 0.003 * self.rng.standard_normal(2)
        sample = joint_state(k * PERIOD, "lockstep", a=a, b=b)
        if self.rng.random() < 0.01:
            self.sensor.publish(joint_state(k * PERIOD, "lockstep", a=math.nan, b=math.inf))
            self.counts["bad samples"] += 1
        answers = self.stack.until(
            lambda: [m for m in self.commands if to_nanoseconds(m.header.stamp) == k * PERIOD],
            lambda: self.sensor.publish(sample),
            every=0.5,
        )
        u, limit = np.array(answers[0].effort), self.values.get
        inside = (limit("limits.input_min") <= u) & (u <= limit("limits.input_max"))
        inside &= u @ u <= limit("limits.input_energy", math.inf)
        # Just after a change the move limit may give way to the others.
        if self.settled:
            inside &= np.abs(u - self.u) <= limit("limits.move_max", math.inf)
        self.counts["commands out of limits"] += not inside.all()
        self.commands.clear()
        drive = [0.25 * math.tanh(self.u[0]) + 0.05 * self.u[1], 0.17 * self.u[1]]
        self.y, self.u, self.settled = [0.88, 0.82] * self.y + drive, u, True

    def change(self) -> None:
        change = random_change(self.rng)
        accepted = self.stack.set_together(change).successful
        self.counts["changes" if accepted else "refused changes"] += 1
        if accepted:
            self.values |= change
            self.settled = False

    def cycle(self) -> None:
        middle = ["cleanup", "configure"] if self.rng.random() < 0.5 else []
        for transition in ("deactivate", *middle, "activate"):
            if not self.stack.transition(transition):
                raise RuntimeError(f"{transition} failed")
        self.counts["lifecycle cycles"] += 1
        self.settled = False

    def megabytes(self) -> float:
        pages = Path(f"/proc/{self.process.pid}/statm").read_text().split()[1]
        return int(pages) * os.sysconf("SC_PAGE_SIZE") / 1e6


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=200_000)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    memory = []
    with tempfile.TemporaryDirectory() as folder:
        stack = Stack(int(os.environ["ROS_DOMAIN_ID"]), Path(folder))
        try:
            soak = Soak(stack, options.seed)
            for k in range(1, options.steps + 1):
                soak.step(k)
                chance = soak.rng.random()
                if chance < 0.001:
                    soak.cycle()
                elif chance < 0.006:
                    soak.change()
                if k % max(options.steps // 10, 1) == 0:
                    memory.append(soak.megabytes())
                    print(f"step {k}: {memory[-1]:.1f} MB", flush=True)
        finally:
            stack.close()
    growth = memory[-1] - memory[len(memory) // 4]
    print(*(f"{name}: {count}" for name, count in soak.counts.items()), sep="\n")
    print(f"memory growth after the warm-up: {growth:.1f} MB")
    return int(soak.counts["commands out of limits"] > 0 or growth > ALLOWED_GROWTH_MB)


if __name__ == "__main__":
    sys.exit(main())
