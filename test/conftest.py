import fcntl
import os
import sys
import tempfile
from pathlib import Path

import pytest

os.environ["ROS_AUTOMATIC_DISCOVERY_RANGE"] = "LOCALHOST"
if os.environ.get("ROS_DISTRO") == "humble":
    os.environ["ROS_LOCALHOST_ONLY"] = "1"
os.environ.pop("ROS_STATIC_PEERS", None)
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# The nodes' processes import the package, and models in `support`, from this checkout.
_HERE = Path(__file__).parent
os.environ["PYTHONPATH"] = os.pathsep.join(
    filter(None, [str(_HERE.parent), str(_HERE), os.environ.get("PYTHONPATH")])
)
# Humble's pytest has no `pythonpath` option.
sys.path.insert(0, str(_HERE))


def pytest_addoption(parser):
    parser.addoption("--one-case", action="store_true", help="run only one case of each test")


def pytest_sessionstart(session):
    """Compile the solver first, so that no test sees the notice of that or waits for it."""
    from edlmpc_ros.solve.stagewise import kernels

    kernels()


@pytest.hookimpl(trylast=True)
def pytest_collection_modifyitems(config, items):
    if config.getoption("--one-case"):
        tests = {}
        for item in items:
            tests.setdefault(item.nodeid.partition("[")[0], []).append(item)
        # The first case is often the plainest.
        items[:] = [cases[len(cases) // 2] for cases in tests.values()]


@pytest.fixture
def domain(monkeypatch, tmp_path):
    """A DDS domain that no other running test has."""
    for number in range(20, 100):
        with Path(tempfile.gettempdir(), f"edlmpc_domain_{os.getuid()}_{number}").open("w") as lock:
            try:
                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except OSError:
                continue
            monkeypatch.setenv("ROS_DOMAIN_ID", str(number))
            monkeypatch.setenv("ROS_LOG_DIR", str(tmp_path / "ros_log"))
            yield number
            return
    pytest.fail("no free DDS domain")


@pytest.fixture
def stack(domain, tmp_path):
    """A node of the test's own, and the processes that it starts."""
    from support.stack import Stack

    made = Stack(domain, tmp_path)
    yield made
    print(made.output()[-5000:])
    made.close()


@pytest.fixture
def edlmpc(capsys, monkeypatch, tmp_path):
    """Run the command line in a scratch folder; return the exit code, the output and the errors."""
    from edlmpc_ros.cli.main import main

    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        code = main([str(argument) for argument in arguments])
        return (code, *capsys.readouterr())

    return run
