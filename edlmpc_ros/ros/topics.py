"""The controller's publishers, subscriptions and timer: the loop's port to ROS."""

from collections import Counter
from collections.abc import Callable
from functools import partial
from pathlib import Path
from time import monotonic
from typing import Any

from diagnostic_msgs.msg import DiagnosticArray
from rclpy.callback_groups import ReentrantCallbackGroup
from rclpy.clock import Clock, ClockType
from rclpy.duration import Duration as Wait
from sensor_msgs.msg import JointState
from std_msgs.msg import Float64MultiArray, MultiArrayDimension
from trajectory_msgs.msg import JointTrajectory

from edlmpc_ros.control.problem import Problem
from edlmpc_ros.control.result import StepResult
from edlmpc_ros.model.base import Array
from edlmpc_ros.ros.diagnostics import describe
from edlmpc_ros.ros.loop import ControlLoop
from edlmpc_ros.ros.messages import (
    Link,
    Writer,
    links,
    profiles,
    to_nanoseconds,
    to_stamp,
    trajectory,
)
from edlmpc_ros.ros.recorder import Recorder
from edlmpc_ros.ros.tracks import Message
from edlmpc_ros.ros.tuning import nanoseconds
from edlmpc_ros.scenario.field_path import FieldPath
from edlmpc_ros.scenario.parameter import Values
from edlmpc_ros.simulation.trace import Tracer

try:
    from rclpy.event_handler import PublisherEventCallbacks, SubscriptionEventCallbacks
except ImportError:  # Humble
    from rclpy.qos_event import PublisherEventCallbacks, SubscriptionEventCallbacks  # type: ignore[no-redef]

_WARNING_SECONDS = 5.0
_OnMessage = Callable[[Link, Any], None]


class ControllerTopics:
    """Created on configure and destroyed on cleanup. Messages reach a loop between start and stop.

    An exception in a callback goes to `on_error`.
    """

    def __init__(
        self, node: Any, values: Values, problem: Problem, on_error: Callable[[Exception], None]
    ) -> None:
        self._node, self._on_error = node, on_error
        self._outputs = outputs = list(values["outputs"])
        self._period = nanoseconds(values["sample_time"])
        self._clock = node.get_clock()
        self._tracer = Tracer(outputs, values["inputs"], problem)
        self.loop: ControlLoop | None = None
        self._early: list[Message | None] = []
        self._warned: dict[str, float] = {}
        self._reported: Counter[str] = Counter()

        # All that can be refused comes before anything is created.
        self._writers = [
            Writer(one, "command") for one in links(values, "command", values["inputs"])
        ]
        incoming = self._incoming(values)
        self._created: list[tuple[Callable[[Any], object], Any]] = []
        self._recorder: Recorder | None = None
        # Not the node's default group, which a parameter request holds while it is checked.
        self._group = ReentrantCallbackGroup()
        try:
            if values["record.file"]:
                path = Path(values["record.file"]).expanduser()
                self._recorder = Recorder(path, outputs, values["inputs"])
                node.get_logger().info(f"recording to {self._recorder.path.absolute()}")
            for writer in self._writers:
                qos = profiles(values, "command")[0]
                writer.publisher = self._publisher(writer.link.message_type, writer.link.topic, qos)
            self._prediction = self._publisher(JointTrajectory, "~/prediction", 10)
            self._pjm = self._publisher(Float64MultiArray, "~/pjm", 10)
            self._trace = self._publisher(JointState, "~/trace", 10)
            self._diagnostics = self._publisher(DiagnosticArray, "/diagnostics", 10)
            for prefix, link, callback in incoming:
                self._subscribe(link, callback, profiles(values, prefix), prefix == "measurement")
            self._timer = node.create_timer(values["sample_time"], self._on_timer, self._group)
            self._timer.cancel()
            # On the steady clock, so that it reports while simulated time stands still.
            steady = Clock(clock_type=ClockType.STEADY_TIME)
            reporter = node.create_timer(1.0, self._on_report, self._group, steady)
            self._created += [(node.destroy_timer, timer) for timer in (self._timer, reporter)]
        except Exception:
            self.destroy()
            raise

    def start(self, loop: ControlLoop) -> None:
        """Connect a loop, and give it the references that came while there was none."""
        self.loop = loop
        for message in self._early:
            loop.references.receive(message)
        self._early.clear()
        self._timer.reset()

    def stop(self) -> None:
        """Send the safe command and disconnect the loop."""
        loop, self.loop = self.loop, None
        if loop is not None:
            loop.fall_back(self._now())
            self._timer.cancel()
            self._write_record()

    def flush(self, seconds: float) -> None:
        """Wait until reliable subscribers have the last command."""
        for writer in self._writers:
            writer.publisher.wait_for_all_acked(Wait(seconds=seconds))

    def destroy(self) -> None:
        """Remove all that was created."""
        self._write_record(last=True)
        while self._created:
            destroy, entity = self._created.pop()
            destroy(entity)

    def command(self, u: Array, stamp: int) -> None:
        values = u.tolist()
        for writer in self._writers:
            writer.publish(values, stamp)

    def report(self, result: StepResult, reference: Array, stamp: int, always: bool) -> None:
        if self.loop and (always or self._trace.get_subscription_count()):
            values = self._tracer.values(self.loop.controller.problem, reference, result)
            trace = JointState(name=self._tracer.names, position=values)
            trace.header.stamp, trace.header.frame_id = to_stamp(stamp), result.status.value
            self._trace.publish(trace)
        if self._prediction.get_subscription_count():
            self._prediction.publish(
                trajectory(self._outputs, result.prediction, stamp, self._period, 1)
            )
        if self._pjm.get_subscription_count():
            pjm = result.pjm
            matrix = Float64MultiArray(data=pjm.ravel().tolist())
            matrix.layout.dim = [
                MultiArrayDimension(label="output", size=len(pjm), stride=pjm.size),
                MultiArrayDimension(label="regressor", size=pjm.shape[1], stride=pjm.shape[1]),
            ]
            self._pjm.publish(matrix)

    def record(self, time: int, outputs: list[float], u: Array) -> None:
        if self._recorder:
            self._recorder.add(time, outputs, u.tolist())

    def schedule(self, delay: int) -> None:
        # A reset puts the next tick one period ahead, whatever the period is at that moment.
        self._timer.timer_period_ns = delay
        self._timer.reset()
        self._timer.timer_period_ns = self._period

    def warn(self, topic: str, text: str) -> None:
        if monotonic() >= self._warned.get(topic, 0.0):
            self._warned[topic] = monotonic() + _WARNING_SECONDS
            self._node.get_logger().warning(text)

    def _write_record(self, last: bool = False) -> None:
        """A full disk must not stop the controller."""
        try:
            if self._recorder:
                self._recorder.flush()
                if last:
                    self._recorder.close()
        except OSError as error:
            self.warn("record", f"record.file: samples are lost: {error.strerror}")

    def _incoming(self, values: Values) -> list[tuple[str, Link, _OnMessage]]:
        """Return each topic's parameter prefix, link and callback. The measurement comes last."""
        incoming: list[tuple[str, Link, _OnMessage]] = [
            (prefix, link, callback)
            for prefix, callback in (
                ("disturbance", self._on_disturbance),
                ("reference", self._on_reference),
                ("measurement", self._on_measurement),
            )
            for link in links(values, prefix, self._outputs)
        ]
        paths = [FieldPath("data", name, index) for index, name in enumerate(self._outputs)]
        setpoint = Link("setpoint", Float64MultiArray, list(range(len(paths))), paths)
        if all(link.topic != setpoint.topic for _, link, _ in incoming):
            incoming.insert(0, ("reference", setpoint, self._on_setpoint))
        return incoming

    def _subscribe(self, link: Link, callback: _OnMessage, choices: list[Any], warn: bool) -> None:
        for qos in choices:
            # Of a pair, the first is meant to be incompatible with some publishers.
            events = SubscriptionEventCallbacks(use_default_callbacks=warn and qos is choices[-1])
            subscription = self._node.create_subscription(
                link.message_type,
                link.topic,
                self._guarded(partial(callback, link)),
                qos,
                callback_group=self._group,
                event_callbacks=events,
            )
            self._created.append((self._node.destroy_subscription, subscription))

    def _publisher(self, kind: Any, topic: str, qos: Any) -> Any:
        # Each warning handler costs the executor time at every wait, so only commands have them.
        events = PublisherEventCallbacks(use_default_callbacks=not isinstance(qos, int))
        publisher = self._node.create_publisher(kind, topic, qos, event_callbacks=events)
        self._created.append((self._node.destroy_publisher, publisher))
        return publisher

    def _now(self) -> int:
        return self._clock.now().nanoseconds

    def _guarded(self, callback: Callable[[Any], None]) -> Callable[[Any], None]:
        def guarded(message: Any) -> None:
            try:
                callback(message)
            except Exception as error:
                self._on_error(error)

        return guarded

    def _on_timer(self) -> None:
        if self.loop:
            self._guarded(self.loop.on_timer)(self._now())

    def _on_report(self) -> None:
        self._guarded(self._publish_diagnostics)(self._now())
        self._write_record()

    def _publish_diagnostics(self, now: int) -> None:
        name = self._node.get_fully_qualified_name()
        array = DiagnosticArray(status=[describe(name, self.loop, now, self._reported)])
        array.header.stamp = to_stamp(now)
        self._diagnostics.publish(array)

    def _on_measurement(self, link: Link, message: Any) -> None:
        loop = self.loop
        if loop is None:
            return
        values, header = link.read(message), getattr(message, "header", None)
        if header is None:
            loop.on_measurement(link.channels, values, None, "", self._now())
        else:
            stamp = to_nanoseconds(header.stamp)
            loop.on_measurement(link.channels, values, stamp, header.frame_id, self._now())
        if loop.result is None and not loop.sampler.complete:
            lacking = [p for p, value in zip(link.paths, values, strict=True) if value != value]
            if lacking:
                fields = ", ".join(f"{path.channel} in {path.text}" for path in lacking)
                self.warn("lacking", f"{link.topic}: a message has no finite value for {fields}")

    def _on_setpoint(self, link: Link, message: Any) -> None:
        if len(message.data) == len(link.paths) and all(v == v for v in message.data):
            self._on_reference(link, message)
        else:
            self.warn("setpoint", f"setpoint: ignored: it needs {len(link.paths)} finite value(s)")

    def _on_reference(self, link: Link, message: Any) -> None:
        if link.is_trajectory and not message.points:
            points = None
        elif not (points := self._points(link, message)):
            return
        if self.loop:
            self.loop.references.receive(points)
        else:
            self._early = [*self._early[-2 * len(self._outputs) :], points]

    def _on_disturbance(self, link: Link, message: Any) -> None:
        if self.loop and (points := self._points(link, message)):
            self.loop.on_disturbance(points)

    def _points(self, link: Link, message: Any) -> Message | None:
        try:
            return link.read_points(message, len(self._outputs), self._now())
        except ValueError as error:
            self.warn(link.topic, f"{link.topic}: ignored a message: {error}")
            return None
