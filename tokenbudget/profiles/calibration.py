"""`fit_profile`: the profile under which the simulator gives each request the latency that it had."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from tokenbudget.basics.errors import TokenBudgetError
from tokenbudget.basics.validation import validate
from tokenbudget.profiles.observations import Observations
from tokenbudget.profiles.served import Requests
from tokenbudget.profiles.terms import TYPICAL, Terms, fit_terms
from tokenbudget.queueing.demand import Array
from tokenbudget.queueing.profile import POOR_ERROR, Profile, Reach

FEWEST_REQUESTS = 5
MOST_FITTED = 3000  # of a longer log, the stretch around its busiest moment
MOST_SEARCHED = 500  # the same, while looking for a limit
SHORT_OUTPUT = 32
GOOD_ERROR = 0.02
_STEP_TERMS = [name for name in TYPICAL if name != "overhead_s"]
_WHAT_WOULD_SHOW = {
    "step_s": "small and large batches",
    "request_s": "small and large batches of short requests",
    "context_token_s": "long outputs in large batches",
    "prefill_token_s": "long prompts with short outputs",
}
_LIMITS = {
    "max_batch": "--max-batch (vLLM's --max-num-seqs)",
    "cache_tokens": '--cache-tokens (vLLM logs its "KV cache size" as it starts)',
}


@dataclass(frozen=True)
class ProfileFit:
    """The result of `fit_profile`.

    `error` is the mean relative error of the `profile` in a request's latency. `unidentified` names the terms that the
    data do not fix within a factor of two, and `notes` says all that in sentences.
    """

    profile: Profile
    error: float
    unidentified: tuple[str, ...]
    notes: tuple[str, ...]


def fit_profile(requests: Requests, max_batch: int | None = None, cache_tokens: int | None = None) -> ProfileFit:
    """Fit a profile to the `requests` that one server handled.

    `max_batch` is its most requests in a batch, and `cache_tokens` the size of its KV cache. A limit that is not given
    is estimated if the requests plainly ran into it, and is otherwise left out.
    """
    if len(requests) < FEWEST_REQUESTS:
        raise TokenBudgetError(f"A profile needs {FEWEST_REQUESTS} requests at least, and there are {len(requests)}.")
    given = {"max_batch": max_batch, "cache_tokens": cache_tokens}
    step_s = min(float(np.min(requests.latency_s / requests.output_tokens)), 1e3)
    start = validate(Profile, dict.fromkeys(TYPICAL, 0.0) | {"step_s": step_s} | given, "The server's limits")
    whole = Observations.of(requests)
    observed = whole.busiest(MOST_FITTED)
    terms = _fit(observed, start)
    for _ in given:
        if terms.error <= GOOD_ERROR or not (limited := _with_a_limit(observed.busiest(MOST_SEARCHED), terms.profile)):
            break
        terms = min(terms, _fit(observed, limited), key=lambda found: found.error)
    cut = []
    longer = whole.continued() if observed is whole and terms.error > GOOD_ERROR / 4 else None
    if longer and (other := _fit(longer, terms.profile)).error < 0.7 * terms.error:
        terms, whole, observed = other, longer, longer
        cut = ["The log seems to be cut from traffic that went on, so the fit assumes more of the same after it."]
    unidentified = terms.unidentified
    # Among long requests, a constant would only soak up what the model misses.
    is_hidden = requests.output_tokens.min() > SHORT_OUTPUT and terms.profile.overhead_s < requests.latency_s.min() / 5
    # Under a deadline, it would take what the tokens cost.
    if is_hidden or requests.under_a_deadline or "overhead_s" in unidentified:
        terms = _fit(observed, terms.profile.model_copy(update={"overhead_s": 0.0}), _STEP_TERMS)
        unidentified = [*terms.unidentified, "overhead_s"]
    rounded = {name: float(f"{getattr(terms.profile, name):.4g}") for name in TYPICAL}
    profile = validate(Profile, terms.profile.model_dump() | rounded, "These requests give no usable profile")
    measured, simulated = whole.measured(), whole.simulated(profile)
    error = float(np.mean(abs(simulated / measured - 1)))
    reach = _reach(requests.in_order())
    profile = profile.model_copy(update={"error": round(error, 4), "unidentified": tuple(unidentified), "reach": reach})
    notes = [
        *_on_quality(len(requests), reach, measured, simulated, error),
        *cut,
        *_on_terms(unidentified),
        *(_on_limit(name, getattr(profile, name)) for name, limit in given.items() if limit is None),
    ]
    return ProfileFit(profile, error, tuple(unidentified), tuple(notes))


def _fit(observed: Observations, start: Profile, names: Sequence[str] = tuple(TYPICAL), rough: bool = False) -> Terms:
    return fit_terms(observed.simulated, observed.measured(), start, names, rough)


def _with_a_limit(observed: Observations, profile: Profile) -> Profile | None:
    """The profile with the one further limit that explains the latencies best, if that halves the error."""
    requests = observed.requests
    sizes = requests.prompt_tokens + requests.output_tokens
    ranges = {
        "max_batch": (1, requests.in_flight().max()),
        "cache_tokens": (sizes.max(), max(sizes.max(), requests.in_flight(sizes).max())),
    }
    plain = _fit(observed, profile, rough=True)
    unknown = [name for name in ranges if getattr(profile, name) is None]
    found = [_best_limit(observed, plain, name, *ranges[name]) for name in unknown]
    best = min([plain, *found], key=lambda terms: terms.error)
    return best.profile if best.error < plain.error / 2 else None


def _best_limit(observed: Observations, plain: Terms, name: str, low: float, high: float) -> Terms:
    """Tries the powers of two and then, if one of them helps, ever finer steps around the best."""
    start = plain.profile.model_copy(update=dict.fromkeys(list(TYPICAL)[1:], 0.0))
    tried: dict[int, Terms] = {}
    limits = 2.0 ** np.arange(np.floor(np.log2(low)), np.log2(high) + 0.1)[-8:]
    for finer in 2.0 ** -np.arange(1, 8):
        for limit in sorted({int(limit) for limit in np.clip(limits.round(), low, high)} - tried.keys()):
            tried[limit] = _fit(observed, start.model_copy(update={name: limit}), rough=True)
        best = min(tried, key=lambda limit: tried[limit].error)
        if finer < 0.5 and tried[best].error > 0.9 * plain.error:
            break
        limits, start = best * 2.0 ** np.array([-finer, finer]), tried[best].profile
    return tried[best]


def _reach(requests: Requests) -> Reach:
    half_written = requests.prompt_tokens + requests.output_tokens / 2
    return Reach(
        in_flight=requests.in_flight().max(),
        prompt_tokens=requests.prompt_tokens.max(),
        output_tokens=requests.output_tokens.max(),
        cached_tokens=requests.in_flight(half_written).max().round(),
    )


def _on_quality(count: int, reach: Reach, measured: Array, simulated: Array, error: float) -> list[str]:
    bursts = " (a burst counts once, by its last request)" * (len(measured) < count)
    notes = [
        f"Over {count:,} requests{bursts}, the simulated latency is off by {error:.1%} a request on average. "
        f"Its mean is {simulated.mean():.4g} s, against {measured.mean():.4g} s measured.",
        f"The data reach {reach.in_flight:,.0f} in flight, prompts of {reach.prompt_tokens:,.0f} "
        f"tokens and outputs of {reach.output_tokens:,.0f}. Beyond those, the profile extrapolates.",
    ]
    if error > POOR_ERROR:
        notes.append(
            "That is a poor fit, so do not rely on plans from it. Check that the limits are right, that latencies "
            "are in seconds, and that these are all the requests of one server, each timed from its arrival."
        )
    return notes


def _on_terms(unidentified: list[str]) -> list[str]:
    notes = [
        f"The data cannot identify {name}, so its value leans on a typical GPU's proportions and is no measurement. "
        f"Add {_WHAT_WOULD_SHOW[name]}."
        if name in _WHAT_WOULD_SHOW
        else f"The data cannot identify {name}, so it is left at 0. Add requests of a few tokens on an idle server."
        for name in unidentified
    ]
    if known := [name for name in TYPICAL if name not in unidentified]:
        notes.insert(0, f"The data identify {', '.join(known)}.")
    return notes


def _on_limit(name: str, estimate: int | None) -> str:
    if estimate:
        return (
            f"Requests seem to have waited, and {name} = {estimate:,} is an estimate from that. Give {_LIMITS[name]}."
        )
    return (
        f"The data do not show {name}, so plans will assume no limit, which flatters heavy load. Give {_LIMITS[name]}."
    )
