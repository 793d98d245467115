"""Two changes to the services that rclpy gives a lifecycle node."""

from collections import deque
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from lifecycle_msgs.srv import ChangeState
from rcl_interfaces.srv import SetParameters, SetParametersAtomically
from rclpy.callback_groups import ReentrantCallbackGroup
from rclpy.task import Future

_Callback = Callable[[Any, Any], Any]


def refuse_invalid_transitions(node: Any) -> None:
    """Answer an impossible transition with success=False. On Jazzy it would end the process."""

    def guarded(callback: _Callback) -> _Callback:
        def change_state(request: Any, response: Any) -> Any:
            asked = request.transition
            # Each is (id, label, ...). rclpy goes by the label if there is one.
            possible = node._state_machine.available_transitions
            if any(
                asked.label == one[1] if asked.label else asked.id == one[0] for one in possible
            ):
                return callback(request, response)
            state = node._state_machine.current_state[1]
            node.get_logger().warning(f"no transition {asked.label or asked.id} from {state}")
            response.success = False
            return response

        return change_state

    for service in node.services:
        if service.srv_type is ChangeState:
            service.callback = guarded(service.callback)


class Background:
    """Answers slow requests, such as to set parameters, from a worker thread, so no step waits."""

    def __init__(self, node: Any) -> None:
        self._worker = ThreadPoolExecutor(1, "parameters")
        self._finished: deque[Future] = deque()
        self._wake = node.create_guard_condition(self._resume, ReentrantCallbackGroup())
        for service in node.services:
            if service.srv_type in (SetParameters, SetParametersAtomically):
                service.callback = self.deferred(service.callback)

    def run(self, work: Callable[[], None]) -> None:
        """Do other slow work on the same thread."""
        self._worker.submit(work)

    def close(self) -> None:
        """Wait for the worker."""
        self._worker.shutdown(cancel_futures=True)

    def deferred(self, callback: _Callback) -> _Callback:
        """Return a service callback that runs this one on the worker."""

        async def answer(request: Any, response: Any) -> Any:
            # This one creates a subscription, which belongs on the executor's thread.
            if any(
                parameter.name == "use_sim_time" for parameter in getattr(request, "parameters", ())
            ):
                return callback(request, response)
            done = Future()

            def finish(_: object) -> None:
                self._finished.append(done)
                self._wake.trigger()

            work = self._worker.submit(callback, request, response)
            work.add_done_callback(finish)
            await done
            return work.result()

        return answer

    def _resume(self) -> None:
        while self._finished:
            self._finished.popleft().set_result(None)
