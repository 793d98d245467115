"""Measure the controller beside its peers, and the node beside bare rclpy nodes.

Needs the `benchmark` extra; scripts/benchmark installs it. Only the ratios carry over to another
machine.
"""

import argparse
import os
import warnings

os.environ["OPENBLAS_NUM_THREADS"] = os.environ["OMP_NUM_THREADS"] = "1"
os.environ["ROS_AUTOMATIC_DISCOVERY_RANGE"] = "LOCALHOST"
os.environ.setdefault("ROS_DOMAIN_ID", "18")

import steps

PARTS = ("peers", "gain", "tail", "growth", "node")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=PARTS)
    warnings.simplefilter("ignore", FutureWarning)
    parts = parser.parse_args().only
    targets: list[steps.Target] = []
    for name, measure in (
        ("peers", steps.against_peers),
        ("gain", steps.cached_gain),
        ("tail", steps.tails),
    ):
        targets += measure() if name in parts else ()
    if "growth" in parts:
        steps.growth()
    if "node" in parts:
        import node

        targets += node.measure()
    print("\n### Targets\n\n| what | measured | target | |\n|---|---|---|---|")
    for what, value, bound, side in targets:
        verdict = "met" if side * value >= side * bound else "MISSED"
        target = f"{'at least' if side > 0 else 'at most'} {bound:g}"
        print(f"| {what} | {value:.3g} | {target} | {verdict} |")


if __name__ == "__main__":
    main()
