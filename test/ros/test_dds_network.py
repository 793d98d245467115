"""Controller and plant on two hosts: network namespaces joined only to each other."""

import os
import shutil
import subprocess
import sys
import uuid

import numpy as np
import pytest

from support.scenarios import LAG, log_so_far, rms, write

SAFE = -0.25
ADDRESSES = ("10.213.0.1", "10.213.0.2")
LISTENER = """
import rclpy
from sensor_msgs.msg import JointState
rclpy.init()
node = rclpy.create_node("listener")
node.create_subscription(JointState, "command", lambda m: print("sent", m.effort[0], flush=True), 9)
rclpy.spin(node)
"""


def run(*command, text=None):
    return subprocess.run(command, input=text, text=True, check=True, capture_output=True).stdout


class Host:
    def __init__(self, folder, address, peer):
        self.name, self.address, self.peer = f"edlmpc{uuid.uuid4().hex[:8]}", address, peer
        self.identity, self.memory = folder / f"{self.name}.id", folder / f"{self.name}.shm"
        self.identity.write_text(uuid.uuid4().hex + "\n")
        self.memory.mkdir()

    @property
    def prefix(self):
        # With the same machine id and shared memory, Fast DDS would go round the network.
        setup = (
            'mount --bind "$0" /dev/shm; [ ! -e /etc/machine-id ] || '
            'mount --bind "$1" /etc/machine-id; shift; exec "$@"'
        )
        inside = ("sh", "-ec", setup, self.memory, self.identity)
        return ("ip", "netns", "exec", self.name, *inside, "env", f"ROS_STATIC_PEERS={self.peer}")

    def connected(self):
        return "state UP" in run("ip", "-n", self.name, "link", "show", "wire")

    def lose(self, percent):
        """Drop this share of the packets that arrive."""
        chance = "" if percent == 100 else f"numgen random mod 100 < {percent}"
        rules = (
            "flush ruleset\ntable inet test { chain arriving { type filter hook input priority 0; "
            f'iifname "wire" {chance} drop; }}; }}\n'
        )
        run("ip", "netns", "exec", self.name, "nft", "-f", "-", text=rules)


@pytest.fixture
def hosts(tmp_path):
    if os.geteuid() or not (shutil.which("ip") and shutil.which("nft")):
        pytest.skip("network namespaces need root, iproute2 and nftables")
    pair = Host(tmp_path, *ADDRESSES), Host(tmp_path, *ADDRESSES[::-1])
    try:
        try:
            for host in pair:
                run("ip", "netns", "add", host.name)
        except subprocess.CalledProcessError:
            pytest.skip("no privilege to make network namespaces")
        other = ("peer", "name", "wire", "netns", pair[1].name)
        run("ip", "-n", pair[0].name, "link", "add", "wire", "type", "veth", *other)
        for host in pair:
            run("ip", "-n", host.name, "address", "add", f"{host.address}/30", "dev", "wire")
            for device in ("lo", "wire"):
                run("ip", "-n", host.name, "link", "set", device, "up")
            host.lose(5)
        yield pair
    finally:
        for host in pair:
            subprocess.run(["ip", "netns", "delete", host.name], capture_output=True, check=False)


@pytest.mark.parametrize("both_ways", [True, False], ids=["both ways", "sensor only"])
def test_packet_loss_and_a_cut_of_two_seconds(hosts, stack, tmp_path, both_ways):
    values = {
        "reference.expressions": "1 + 0.3*sin(2*t)",
        "limits.input_min": -3,
        "limits.input_max": 3,
        "safety.input": SAFE,
        "safety.timeout": 0.5,
        "autostart": True,
        "plant.wait_for_controller": True,
        "plant.out": str(tmp_path),
    }
    path = write(tmp_path / "far.yaml", LAG, values)
    near, far = hosts
    # The kernel takes up to a second to report a new link, and Fast DDS looks only at start-up.
    stack.until(lambda: near.connected() and far.connected())
    stack.spawn(*near.prefix, sys.executable, "-c", LISTENER)
    stack.start_file(path, prefix=near.prefix)
    stack.start_file(path, node="plant_simulator", prefix=far.prefix)

    def rows():
        log = tmp_path / "log.csv"
        return log.read_text().count("\n") if log.exists() else 0

    def wait_for(condition, samples):
        """Return the log's last rows once they are all new, and meet the condition."""
        first = rows()

        def met():
            log = log_so_far(tmp_path, first + samples)
            return log is not None and condition(log[-samples:]) and [log[-samples:]]

        return stack.until(met)[0]

    def tracks(log):
        # A sample whose trace was lost has no reference in the log.
        errors = (log["angle_ref"] - log["angle"])[np.isfinite(log["angle_ref"])]
        return len(errors) > 20 and rms(errors) < 0.05

    def cut():
        """Return the command that the plant is left with."""
        wait_for(tracks, 70)
        seen = len(stack.output())
        for host in hosts[: 1 + both_ways]:
            host.lose(100)
        stack.until(lambda: f"sent {SAFE}" in stack.output()[seen:])
        during = wait_for(lambda log: not np.ptp(log["torque"]), 75)
        for host in hosts:
            host.lose(5)
        return during["torque"][0]

    stack.until(lambda: "sent" in stack.output())
    # Over a dead link the plant keeps whichever command last reached it.
    assert cut() == SAFE or both_ways
    wait_for(tracks, 70)
    assert np.abs(log_so_far(tmp_path, 2)["torque"]).max() <= 3
    assert "status bridged" in stack.output()
