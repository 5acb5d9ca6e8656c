"""The governor on a simulated server."""

from collections.abc import Sequence
from dataclasses import replace

from tokenbudget.policies.governor import Governor, Ticket
from tokenbudget.policies.policy import Policy
from tokenbudget.queueing.demand import Demand
from tokenbudget.queueing.replicas import Replica, Served, serve
from tokenbudget.queueing.stepping import Dispatcher
from tokenbudget.queueing.streams import Stream


class GovernorAsDispatcher:
    """Its rows are the rungs of the policy's ladder. Its clock is that of a server `speed` times as fast."""

    def __init__(self, policy: Policy, stream: Stream, speed: float) -> None:
        self._governor, self._names, self._tasks, self._speed = Governor(policy), list(policy.tasks), stream.task, speed
        self._tickets: list[Ticket] = []

    def begin(self, request: int, now_s: float) -> int:
        self._tickets.append(self._governor.begin(self._names[self._tasks[request]], now_s / self._speed))
        return self._tickets[-1].rung

    def end(self, request: int, now_s: float) -> None:
        self._governor.end(self._tickets[request], now_s / self._speed)


def serve_at_speed(
    replica: Replica, demands: Sequence[Demand], stream: Stream, dispatcher: Dispatcher, speed: float
) -> Served:
    """A replica that is `speed` times as fast is the planned one with longer gaps between arrivals, sped up."""
    served = serve(replica, demands, stream.faster(1 / speed), dispatcher)
    return replace(served, system_time_s=served.system_time_s / speed)
