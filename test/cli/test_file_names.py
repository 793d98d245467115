"""Names in Latin-1, as from an old archive. The captured output is strict UTF-8."""

import os

import numpy as np
from scipy.signal import lfilter

from edlmpc_ros import load_scenario
from support.scenarios import LAG, write

NAME = os.fsdecode("débit".encode("latin-1"))


def test_the_name_is_printed_written_and_drawn(edlmpc, tmp_path):
    u = np.random.default_rng(0).uniform(0, 1, 20).repeat(10)
    rows = np.c_[np.arange(200), u, lfilter([0, 0.2], [1, -0.8], u)]
    np.savetxt(f"{NAME}.csv", rows, delimiter=",", header="time,u,y", comments="")
    channels = ("--inputs", "u", "--outputs", "y")
    code, out, _ = edlmpc("identify", f"{NAME}.csv", *channels, "--out", f"{NAME}.yaml")
    assert code == 0 and "bit.csv" in out and (tmp_path / f"{NAME}_fit.png").exists()
    assert load_scenario(f"{NAME}.yaml").controller["outputs"] == ("y",)


def test_a_parameter_cannot_hold_the_name(edlmpc, tmp_path):
    code, _, err = edlmpc("launch", write(tmp_path / "own.yaml", LAG), "--out", NAME)
    assert code == 2 and len(err.splitlines()) == 1
