"""A two-link arm in MuJoCo, controlled by torque from a rough linear model."""

from launch import LaunchDescription

from edlmpc_ros.ros.launching import example


def generate_launch_description() -> LaunchDescription:
    return example("arm")
