"""The answered requests of a server's log, to fit a profile to."""

import re
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from tokenbudget.basics.errors import TokenBudgetError
from tokenbudget.logs.columns import text_column
from tokenbudget.logs.log import Log, LogPaths
from tokenbudget.logs.replies import choices_in
from tokenbudget.profiles.calibration import fit_profile
from tokenbudget.profiles.served import RANGES, Requests
from tokenbudget.queueing.profile import Profile
from tokenbudget.rows.grid import BLANK

FASTEST_TOKEN_S = 0.001
LEVELLING_SHARE = 0.1  # of thoughts that a deadline closed
FEWEST_TO_TELL, MOST_TO_TELL, CLEARLY_BETTER = 20, 500, 0.7


def read_requests(path: LogPaths, where: Mapping[str, str] | None = None) -> tuple[Requests, list[str]]:
    """Read the answered requests from the log at `path`, and return them with warnings about the other rows.

    `where` keeps the rows that have these values in these columns.
    """
    log = Log(path, where)
    if missing := [column for column in where or {} if not log.has(column)]:
        raise TokenBudgetError(f"--where: {log.path} has no column {missing[0]!r}.")
    return answered_requests(log)


def answered_requests(log: Log) -> tuple[Requests, list[str]]:
    _refuse_several_servers(log)
    prompts, outputs, seconds = log.counts("prompt_tokens"), log.counts("output_tokens"), log.latency_s
    if prompts is None or outputs is None or seconds is None:
        missing = "prompt_tokens" if prompts is None else "output_tokens" if outputs is None else "latency_s"
        raise TokenBudgetError(
            f"{log.path} has no column {missing}. A profile needs a log with {','.join(RANGES)}, such as "
            "TOKENBUDGET_LOG's, or the output of `vllm bench serve --save-result --save-detailed`, GuideLLM or AIPerf."
        )
    arrivals, choices, warnings = log.arrival_s, choices_in(log), list(log.warnings)
    outputs = np.ceil(outputs / choices)
    answered = (outputs != 0) & ~np.isnan(prompts + outputs + seconds) & ~log.failed
    for name, column in {"prompt_tokens": prompts, "output_tokens": outputs, "latency_s": seconds}.items():
        if np.isnan(column[~log.failed]).all() and not log.failed.all():
            raise TokenBudgetError(f"{log.path}: no request has a value for {name}, which a profile needs.")
    if not answered.any():
        raise TokenBudgetError(f"{log.path} holds no request that was answered.")
    if not answered.all():
        warnings.append(
            f"{log.path}: {np.sum(~answered):,} of {len(answered):,} requests failed or lack a number, and are left "
            "out. Any work that they caused is charged to the others."
        )
    token_s = seconds / np.maximum(outputs, 1)
    too_fast = answered & (token_s < min(FASTEST_TOKEN_S, np.quantile(token_s[answered], 0.5) / 20))
    if too_fast.any():
        warnings.append(
            f"{log.path}: {too_fast.sum():,} replies came too fast for a model, as from a cache, and are left out."
        )
    try:
        rows = np.repeat(np.arange(len(outputs)), choices * (answered & ~too_fast))  # one for each sequence
        share = (text_column(log.grid, "closed_by") or []).count("deadline") / len(outputs)
        requests = Requests(arrivals[rows], prompts[rows], outputs[rows], seconds[rows], share > LEVELLING_SHARE)
    except TokenBudgetError as error:
        raise TokenBudgetError(f"{log.path}: {error}") from None
    return _stamped_either_way(requests, log, warnings), warnings


def _stamped_either_way(requests: Requests, log: Log, warnings: list[str]) -> Requests:
    """Reads a bare timestamp as an arrival or as an end, whichever lets a profile fit clearly better."""
    if not log.bare_stamp or len(requests) < FEWEST_TO_TELL or (as_arrivals := _misfit(requests)) < 0.005:
        return requests
    earlier = replace(requests, arrival_s=requests.arrival_s - requests.latency_s)
    as_ends = _misfit(earlier)
    if as_ends < CLEARLY_BETTER * as_arrivals:
        warnings.append(
            f"{log.path}: {log.bare_stamp} is read as when each request ended. A profile is then off by {as_ends:.1%}, "
            f"and otherwise by {as_arrivals:.1%}. If that is wrong, name the column start_time."
        )
        return earlier
    if as_arrivals > CLEARLY_BETTER * as_ends:
        warnings.append(
            f"{log.path}: {log.bare_stamp} is read as when each request came, though the latencies do not show it. If "
            "it is when each ended, name the column end_time."
        )
    return requests


def _misfit(requests: Requests) -> float:
    return fit_profile(requests.in_order()[:MOST_TO_TELL]).error


def _refuse_several_servers(log: Log) -> None:
    for name in ("model", "replica", "server"):
        if len(kinds := sorted(set(text_column(log.grid, name) or ()) - {""})) > 1:
            raise TokenBudgetError(
                f"{log.path} has more than one {name}: {kinds[0]} and {kinds[1]}. A profile describes one server, so "
                f"choose one with --where {name}=NAME."
            )
    for name in ("api_base", "model_id"):  # LiteLLM's. It writes one address with and without the route.
        cells = sorted(cell for cell in set(text_column(log.grid, name) or ()) if cell.casefold() not in BLANK)
        replicas = {re.sub(r"(/v1)?/*((chat/)?completions|responses|messages)?/*$", "", cell): cell for cell in cells}
        if len(kinds := list(replicas.values())) > 1:
            raise TokenBudgetError(
                f"{log.path} is from {len(kinds)} replicas, by its {name}: {kinds[0]} and {kinds[1]}. A profile "
                f"describes one server, so fit one with `tokenbudget profile LOG --where {name}={kinds[0]}`. Then "
                f"plan with that --profile and --replicas {len(kinds)}."
            )


def profile_of_log(log: Log, max_batch: int | None) -> tuple[Profile, list[str]]:
    """The profile, and the warnings for a plan that rests on it."""
    requests, warnings = answered_requests(log)
    profile = described(fit_profile(requests, max_batch).profile, len(requests), log.path.name)
    return profile, [warning for warning in warnings if warning not in log.warnings]


def described(profile: Profile, requests: int, name: str) -> Profile:
    source = f"Fitted to {requests:,} requests in {name}, with a mean error of {profile.error:.1%} a request."
    return profile.model_copy(update={"source": source})
