"""Example 2 of the paper: a nonlinear plant with two inputs and two outputs."""

from launch import LaunchDescription

from edlmpc_ros.ros.launching import example


def generate_launch_description() -> LaunchDescription:
    return example("example2", has_constrained=True)
