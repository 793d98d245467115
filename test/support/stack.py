"""Real nodes in their own processes, driven over DDS by a node in the test's process."""

import subprocess
import sys
from time import monotonic

import numpy as np
import rclpy
from lifecycle_msgs.srv import ChangeState, GetState
from rcl_interfaces.srv import GetParameters, SetParameters, SetParametersAtomically
from rclpy.executors import SingleThreadedExecutor
from rclpy.parameter import Parameter, parameter_value_to_python
from sensor_msgs.msg import JointState

from edlmpc_ros.ros.messages import to_nanoseconds, to_stamp
from edlmpc_ros.scenario.parameter_file import format_file
from support.scenarios import scenario

PATIENCE = 120
CONTROLLER = "edlmpc_controller"


class Stack:
    def __init__(self, domain, folder):
        self.folder = folder
        self.context = rclpy.Context()
        self.context.init(domain_id=domain)
        # Each entity costs time in discovery, and in every spin.
        self.node = rclpy.create_node(
            "probe", context=self.context, enable_rosout=False, start_parameter_services=False
        )
        self.executor = SingleThreadedExecutor(context=self.context)
        self.executor.add_node(self.node)
        self.processes = []
        self._clients, self._answering = {}, set()

    def close(self):
        # Fast DDS may crash on closing memory shared with killed peers, so they go last.
        try:
            self.executor.shutdown()
            self.node.destroy_node()
            self.context.shutdown()
        finally:
            for process in self.processes:
                process.kill()
                process.wait()
        assert "Traceback" not in self.output(), self.output()

    def spawn(self, *command, **options):
        with (self.folder / "output.txt").open("a") as output:
            process = subprocess.Popen(
                [str(word) for word in command], stdout=output, stderr=output, **options
            )
        self.processes.append(process)
        return process

    def output(self):
        path = self.folder / "output.txt"
        return path.read_text() if path.exists() else ""

    def start_file(self, path, *arguments, node=CONTROLLER, prefix=()):
        module = (sys.executable, "-m", "edlmpc_ros.ros.main")
        return self.spawn(*prefix, *module, node, "--ros-args", "--params-file", path, *arguments)

    def start(self, *parts, arguments=()):
        """Start a controller with these parameters, and autostart unless they say otherwise."""
        path = self.folder / f"parameters{len(self.processes)}.yaml"
        path.write_text(format_file({CONTROLLER: scenario({"autostart": True}, *parts).given}))
        return self.start_file(path, *arguments)

    def until(self, condition, repeat=None, every=0.02):
        """Spin until the condition holds, calling `repeat` at intervals."""
        deadline, due = monotonic() + PATIENCE, 0
        while not (found := condition()):
            assert monotonic() < deadline, "the condition never came true"
            if repeat and monotonic() >= due:
                due = monotonic() + every
                repeat()
            self.executor.spin_once(timeout_sec=min(every, 0.02))
        return found

    def ended(self, process):
        self.until(lambda: process.poll() is not None)
        return process.returncode

    def listen(self, topic, kind=JointState, qos=1000):
        messages = []
        self.node.create_subscription(kind, topic, messages.append, qos)
        return messages

    def talk(self, topic, kind=JointState, qos=10):
        publisher = self.node.create_publisher(kind, topic, qos)
        self.until(publisher.get_subscription_count)
        return publisher

    def now(self):
        return self.node.get_clock().now().nanoseconds

    def call_async(self, kind, service, **fields):
        if service not in self._clients:
            self._clients[service] = self.node.create_client(kind, service)
        self.until(self._clients[service].service_is_ready)
        return self._clients[service].call_async(kind.Request(**fields))

    def ask(self, kind, service):
        """Return the answer to an empty request, which changes nothing.

        A node that has only just found this client may fail to answer it, so this asks again.
        """
        asked = []

        def again():
            asked.append(self.call_async(kind, service))

        answers = self.until(lambda: [one for one in asked if one.done()], again, every=2)
        self._answering.add(service)
        return answers[0].result()

    def call(self, kind, service, **fields):
        if service not in self._answering:
            self.ask(kind, service)
        future = self.call_async(kind, service, **fields)
        self.until(future.done)
        return future.result()

    def state(self, node=CONTROLLER):
        return self.ask(GetState, f"{node}/get_state").current_state.label

    def transition(self, which, node=CONTROLLER):
        transition = ChangeState.Request().transition
        setattr(transition, "label" if isinstance(which, str) else "id", which)
        return self.call(ChangeState, f"{node}/change_state", transition=transition).success

    def set(self, name, value, node=CONTROLLER):
        service = f"{node}/set_parameters"
        return self.call(SetParameters, service, parameters=parameters({name: value})).results[0]

    def set_together(self, values):
        service = f"{CONTROLLER}/set_parameters_atomically"
        return self.call(SetParametersAtomically, service, parameters=parameters(values)).result

    def get(self, name):
        response = self.call(GetParameters, f"{CONTROLLER}/get_parameters", names=[name])
        return parameter_value_to_python(response.values[0])


def despite_stalls(run, check):
    """Check how well a free run tracks, and run it again if the machine has stalled it.

    What safety needs is asserted in `run`, which gets no second try.
    """
    for last in (False, False, False, False, True):
        log = run()
        try:
            check(log)
            return
        except AssertionError:
            # A sample that the controller has missed has no reference.
            references = next(name for name in log.dtype.names if name.endswith("_ref"))
            if last or np.isnan(log[references]).sum() < 3:
                raise


def parameters(values):
    return [Parameter(name, value=value).to_parameter_msg() for name, value in values.items()]


def joint_state(stamp, frame="", **positions):
    message = JointState(name=list(positions), position=[float(v) for v in positions.values()])
    message.header.stamp, message.header.frame_id = to_stamp(stamp), frame
    return message


class Lockstep:
    """The test as a plant that waits for each answer."""

    def __init__(self, stack, namespace="", period=20_000_000):
        self.stack, self.period, self.k = stack, period, 0
        self.commands = stack.listen(f"{namespace}/command")
        self.sensor = stack.talk(f"{namespace}/measurement")

    def send(self, angle):
        self.sensor.publish(joint_state(self.k * self.period, "lockstep", angle=angle))

    def step(self, angle):
        stamp, seen = self.k * self.period, len(self.commands)
        answers = self.stack.until(
            lambda: [m for m in self.commands[seen:] if to_nanoseconds(m.header.stamp) == stamp],
            lambda: self.send(angle),
            every=0.1,
        )
        self.k += 1
        return answers[0].effort[0]
