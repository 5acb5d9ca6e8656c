"""The governor on a simulated server."""

from collections.abc import Sequence

import numpy as np

from tokenbudget.policies.governor import Governor, Ticket
from tokenbudget.policies.policy import Policy
from tokenbudget.queueing.demand import Demand
from tokenbudget.queueing.replicas import Replica
from tokenbudget.queueing.streams import Served, Stream, requests_of


class _GovernorAsDispatcher:
    def __init__(self, policy: Policy, tasks: Sequence[str], speed: float) -> None:
        self._governor, self._tasks, self._speed = Governor(policy), tasks, speed
        self.tickets: list[Ticket] = []

    def begin(self, request: int, now_s: float) -> int:
        self.tickets.append(self._governor.begin(self._tasks[request], now_s / self._speed))
        return self.tickets[-1].rung

    def end(self, request: int, now_s: float) -> None:
        self._governor.end(self.tickets[request], now_s / self._speed)


def serve_governed(policy: Policy, replica: Replica, demands: Sequence[Demand], stream: Stream, speed: float) -> Served:
    """Each task's demand has a budget for each rung. The replica runs `speed` times as fast as it was planned to.

    That is the planned replica with gaps between arrivals `speed` times as long, and a clock to match.
    """
    arrivals, prompts, sizes = requests_of(replica, demands, stream.faster(1 / speed))
    dispatcher = _GovernorAsDispatcher(policy, np.array(list(policy.tasks))[stream.task].tolist(), speed)
    run = replica.serve(arrivals, prompts, sizes, (0,), dispatcher)
    accuracy = np.array([each.accuracy for each in demands])[stream.task, [each.rung for each in dispatcher.tickets]]
    counted, times_s = slice(stream.warm_up, None), (run.departures_s - arrivals) / speed
    return Served(stream.task[counted], accuracy[counted], times_s[counted], run)
