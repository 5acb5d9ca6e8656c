"""Measures a profile on an idle server, with bursts of equal requests: from one short one to many long ones."""

import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.optimize import nnls

from tokenbudget.basics.errors import TokenBudgetError
from tokenbudget.profiles.calibration import ProfileFit, fit_profile
from tokenbudget.profiles.served import Requests
from tokenbudget.queueing.profile import token_steps
from tokenbudget.thinking.engine import Cache

PROBE_SECONDS = 120.0
SHORT, LONG_PROMPT = 16, 2048
MOST_AT_ONCE, UNKNOWN_CACHE = 256, 60_000
OVERSTATED_CACHE = (
    "This model has sliding-window or Mamba layers. vLLM's cache size holds for requests of the full context, and "
    "overstates the room for short ones up to 5 times. If plans come near it, lower cache_tokens (--cache-tokens)."
)


class Burst(NamedTuple):
    size: int
    prompt: int
    output: int

    @property
    def terms(self) -> list[float]:
        """What its time is a sum of."""
        size, prompt, output = self
        return [1, output, size * output, size * token_steps(prompt, output), size * prompt]


# Each request's prompt tokens and output tokens, as the server counted them, and its latency.
SendBurst = Callable[[Burst], list[tuple[int, int, float]]]


@dataclass(frozen=True)
class Limits:
    context: int
    max_batch: int | None = None
    cache_tokens: int | None = None
    cache_is_overstated: bool = False
    shortest_prompt: int = 0  # a chat template adds its own tokens to every request

    @classmethod
    def of(cls, context: int, max_batch: int | None, stated: Cache | None, cache_tokens: int | None = None) -> "Limits":
        """`cache_tokens` wins over what the server states."""
        if stated and stated.engines > 1:
            raise TokenBudgetError(
                f"The server is data-parallel, and would spread the probe over {stated.engines} engines. A profile "
                f"describes one. Profile a server without --data-parallel-size, and plan with "
                f"--replicas {stated.engines}."
            )
        if cache_tokens or not stated:
            return cls(context, max_batch, cache_tokens)
        return cls(context, max_batch, stated.tokens, stated.is_overstated)


def bursts(limits: Limits) -> Iterator[Burst]:
    """The bursts to send, the most telling first. A long prompt stands in for a long thought where time is short."""
    long = min(LONG_PROMPT, limits.context // 2)
    ladder = [(1, SHORT, 2), (1, SHORT, 32), (1, SHORT, 2), (4, SHORT, 16), (1, long // 2, 2), (16, SHORT, 32)]
    ladder += [(4, long // 2, 2), (4, long // 2, 64), (1, SHORT, 128), (64, SHORT, 32), (16, long // 2, 4)]
    ladder += [(16, long // 2, 128), (8, SHORT, 512), (256, SHORT, 64), (64, long, 256), (32, SHORT, 1024)]
    ladder += [(2, SHORT, 1024), (8, SHORT, 1800), (128, SHORT, 1024), (32, long, 1024)]
    for size, prompt, output in ladder:
        prompt = max(prompt, limits.shortest_prompt)
        output = max(2, min(output, limits.context - prompt * 5 // 4 - 64))  # a text's length in tokens varies
        fitting = int(0.8 * (limits.cache_tokens or UNKNOWN_CACHE) / (prompt + output + 128))
        if fitting:
            yield Burst(min(size, fitting, limits.max_batch or MOST_AT_ONCE), prompt, output)


def probe(send: SendBurst, limits: Limits, what: str, seconds: float = PROBE_SECONDS) -> ProfileFit:
    """Skips each burst that, to judge by the earlier ones, would run past `seconds`."""
    deadline, skipped = time.perf_counter() + seconds, 0
    send(Burst(min(2, limits.max_batch or 2), SHORT, 4))  # to warm up
    sent: list[tuple[Burst, float]] = []
    rows: list[tuple[float, int, int, float]] = []
    for burst in bursts(limits):
        if time.perf_counter() + _expected_s(burst, sent) > deadline:
            skipped += 1
            continue
        answers = send(burst)
        start = sum(2 * taken + 1 for _, taken in sent)
        rows += [(start, *answer) for answer in answers]
        sent.append((burst, max(latency for _, _, latency in answers)))
    if len(sent) < 6:
        raise TokenBudgetError(
            f"{seconds:g} s were too few to measure a profile of {what}. Allow more time, with --max-seconds or a "
            "sweep's profile_seconds."
        )
    found = fit_profile(Requests(*np.array(rows, dtype=float).T), limits.max_batch, limits.cache_tokens)
    source = f"Measured on {what} with {len(sent)} bursts, with a mean error of {found.error:.1%}."
    notes = [f"{skipped} of the larger bursts were left out to keep within {seconds:g} s."] * bool(skipped)
    notes += [OVERSTATED_CACHE] * limits.cache_is_overstated
    return replace(found, profile=found.profile.model_copy(update={"source": source}), notes=(*found.notes, *notes))


def _expected_s(burst: Burst, sent: list[tuple[Burst, float]]) -> float:
    if len(sent) < 4:
        return 0.0
    terms, seconds = np.array([each.terms for each, _ in sent]), np.array([taken for _, taken in sent])
    scale = terms.max(axis=0)
    return 1.3 * float(nnls(terms / scale / seconds[:, None], np.ones(len(sent)))[0] @ (burst.terms / scale))
