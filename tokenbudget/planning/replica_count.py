"""The fewest replicas that reach a plan's `min_accuracy` within its limits."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial

from tokenbudget.curves import Curves
from tokenbudget.planning.by_simulation import BRIEF, THOROUGH, Effort
from tokenbudget.planning.choosing import Chooser
from tokenbudget.planning.plan_options import MOST_REPLICAS
from tokenbudget.planning.scenario import Scenario
from tokenbudget.planning.setup import Setup
from tokenbudget.queueing.problem import OverloadError
from tokenbudget.queueing.refinement import first_true
from tokenbudget.queueing.servers import Batching


def fewest_replicas(curves: Curves, setup: Setup) -> int | None:
    """None if no number does."""
    extra = 0  # replicas beyond the first
    for efforts in (BRIEF, THOROUGH):  # brief searches come close quickly, and the answer must hold for `solve`
        extra = first_true(partial(_is_enough, curves, setup, efforts), MOST_REPLICAS, guess=extra)
    return 1 + extra if extra < MOST_REPLICAS else None


def _is_enough(curves: Curves, setup: Setup, efforts: Mapping[str, Effort], extra: int) -> bool:
    scenario = Scenario(curves, replace(setup, server=replace(setup.server, replicas=1 + extra)).by_any_method())
    chooser = Chooser(scenario, efforts)
    try:
        solution = chooser.best_uniform(setup.goal) if scenario.is_uniform else chooser.best(setup.goal)
    except OverloadError:
        return False
    if solution is None:
        return False
    outcome, server = solution.outcome, scenario.replica.queue
    if outcome.p95_s is None and isinstance(server, Batching) and server.batch_binds(outcome.mean_service_time_s):
        return False  # the formula leaves out the wait for a place in the batch
    return outcome.accuracy >= (setup.min_accuracy or 0)
