from importlib.util import find_spec

import pytest


def pytest_pycollect_makemodule(module_path, parent):
    if module_path.name.startswith("test_dds_") and find_spec("rclpy") is None:
        return WithoutRos.from_parent(parent, path=module_path)
    return None


class WithoutRos(pytest.Module):
    def collect(self):
        pytest.skip("rclpy is not installed", allow_module_level=True)
