"""A base that gives way to a moving obstacle, which is written as a constraint."""

from launch import LaunchDescription

from edlmpc_ros.ros.launching import example


def generate_launch_description() -> LaunchDescription:
    return example("obstacle")
