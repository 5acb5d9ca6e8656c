"""Where a log's requests do not get what a plan gives, or are unlike the sweep's."""

from collections.abc import Iterator

import numpy as np

from tokenbudget.planning.scenario import Scenario
from tokenbudget.queueing.demand import Array

WORTH_A_WORD = 0.02  # of the requests
UNLIKE = 2  # a factor between mean thoughts


def log_cautions(scenario: Scenario, budgets: Array) -> Iterator[str]:
    yield from _of_the_fallback(scenario)
    yield from _of_clients_limits(scenario, budgets)
    if scenario.server.counts_tokens:
        yield from _of_unlike_thoughts(scenario)
    if (
        scenario.workload.log_files
        and scenario.server.counts_tokens
        and not any(len(each.answers) for each in scenario.logged)
    ):
        yield (
            "The log does not count thinking tokens, so the lengths of thoughts and answers are the sweep's. If your "
            "replies are longer than those, the latency will be above the plan's."
        )


def _of_the_fallback(scenario: Scenario) -> Iterator[str]:
    share = scenario.unnamed_share
    if scenario.no_request_names_a_task and len(scenario.tasks) > 1:
        yield (
            "100% of the log's requests name no task, so all get the fallback, and the plan is that one budget. If "
            "they will name tasks, or the policy will guess them (--classify), give their shares with --mix."
        )
    elif WORTH_A_WORD <= share < 1:
        yield (
            f"{share:.0%} of the log's requests name no task, and get the fallback budget. The plan's latency counts "
            f"them. Its {scenario.provenance.score_name}, and its gain over one budget, are for the others only."
        )


def _of_clients_limits(scenario: Scenario, budgets: Array) -> Iterator[str]:
    capped = [requests.share_capped_below(np.inf) for requests in scenario.requests]
    held = [
        requests.share_capped_below(budget + 1) for requests, budget in zip(scenario.requests, budgets, strict=True)
    ]
    if scenario.share @ held >= WORTH_A_WORD:
        yield (
            f"{scenario.share @ capped:.0%} of the log's requests set their own max_tokens or budget, and "
            f"{scenario.share @ held:.0%} leave no room for more than the plan gives. The figures are for what they "
            "get. To let them think longer, raise max_tokens in those clients."
        )


def _of_unlike_thoughts(scenario: Scenario) -> Iterator[str]:
    for name, requests in zip(scenario.tasks, scenario.requests, strict=True):
        swept, logged = requests.swept, requests.thought_lengths
        if swept.thought_lengths is None or logged is None:
            continue
        ratio = np.minimum(logged, swept.budgets[-1]).mean() / max(swept.thinking_tokens[-1].mean(), 1)
        if not 1 / UNLIKE < ratio < UNLIKE:
            yield (
                f"{name}: the log's thoughts are {ratio:.2g} times as long as the sweep's. The latency allows for "
                "that, but the accuracy is that of the sweep's questions. Sweep a file of your own requests."
            )
