"""The fewest replicas that reach a plan's `min_accuracy` within its limits."""

from collections.abc import Mapping
from functools import partial

from tokenbudget.curves import Curves
from tokenbudget.planning.by_simulation import BRIEF, THOROUGH, Effort
from tokenbudget.planning.choosing import Chooser
from tokenbudget.planning.plan_options import MOST_REPLICAS, Options
from tokenbudget.planning.scenario import scenario_for
from tokenbudget.queueing.problem import OverloadError
from tokenbudget.queueing.refinement import first_true
from tokenbudget.queueing.servers import Batching


def fewest_replicas(curves: Curves, options: Options) -> int | None:
    """None if no number does."""
    extra = 0  # replicas beyond the first
    for efforts in (BRIEF, THOROUGH):  # brief searches come close quickly, and the answer must hold for `solve`
        extra = first_true(partial(_is_enough, curves, options, efforts), MOST_REPLICAS, guess=extra)
    return 1 + extra if extra < MOST_REPLICAS else None


def _is_enough(curves: Curves, options: Options, efforts: Mapping[str, Effort], extra: int) -> bool:
    scenario = scenario_for(curves, options.with_replicas(1 + extra))
    chooser = Chooser(scenario, efforts)
    try:
        solution = chooser.best_uniform(options.goal) if scenario.is_uniform else chooser.best(options.goal)
    except OverloadError:
        return False
    if solution is None:
        return False
    outcome, server = solution.outcome, scenario.replica.queue
    if outcome.p95_s is None and isinstance(server, Batching) and server.batch_binds(outcome.mean_service_time_s):
        return False  # the formula leaves out the wait for a place in the batch
    return outcome.accuracy >= (options.min_accuracy or 0)
