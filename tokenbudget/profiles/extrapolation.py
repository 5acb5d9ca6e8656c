"""Where a plan leans on what a profile's data did not measure."""

from collections.abc import Iterator, Sequence

import numpy as np

from tokenbudget.queueing.demand import Array, Demand
from tokenbudget.queueing.goal import Outcome
from tokenbudget.queueing.outcomes import by_formula
from tokenbudget.queueing.profile import POOR_ERROR, Profile, Reach
from tokenbudget.queueing.replicas import Profiled

SAFE_EXTRAPOLATION = 1.5
TERM_MATTERS = 1.05  # the factor by which twice the term would raise the latency
_REMEDY = (
    "To measure the server's speed, run `tokenbudget profile --url` on it while it is idle, and plan again with the "
    "result as --profile."
)
_TERM_MEANINGS = {
    "step_s": "how fast the server writes for one request alone",
    "request_s": "how much each further request slows the others",
    "context_token_s": "how much long requests slow the server",
    "prefill_token_s": "how long the server takes to read a prompt",
    "overhead_s": "how long a request takes outside the model",
}
_REACH = {
    "in_flight": "requests in flight",
    "prompt_tokens": "tokens in a prompt",
    "output_tokens": "tokens in a reply",
    "cached_tokens": "tokens in the cache",
}


def profile_warnings(
    profile: Profile, rate: float, share: Array, demands: Sequence[Demand], outcome: Outcome
) -> Iterator[str]:
    """One warning at most, since all doubts have the same remedy.

    `demands` are a plan's on one replica, and `outcome` is how they do there.
    """
    source = f" ({profile.source.partition(': ')[0].rstrip('.')})" if profile.source else ""
    if doubts := list(_doubts(profile, rate, share, demands, outcome)):
        yield f"The server's profile{source} {'. It also '.join(doubts)}. {_REMEDY}"


def _doubts(profile: Profile, rate: float, share: Array, demands: Sequence[Demand], outcome: Outcome) -> Iterator[str]:
    if (profile.error or 0) > POOR_ERROR:
        yield "fits its own data poorly, so do not rely on this plan's latency"
    planned = Reach(
        in_flight=rate * outcome.mean_s,
        prompt_tokens=max(float(np.quantile(each.prompts, 0.95)) for each in demands),
        output_tokens=max(float(np.quantile(each.output_tokens, 0.95)) for each in demands),
        cached_tokens=outcome.mean_cached_tokens or 0,
    )
    beyond = [
        f"{getattr(planned, name):,.0f} {_REACH[name]} against {measured:,.0f} measured"
        for name, measured in profile.reach or ()
        if getattr(planned, name) > SAFE_EXTRAPOLATION * measured
    ]
    if beyond:
        yield f"is used beyond its data, where latency can be several times off: {'; '.join(beyond)}"

    def latency_s(**changes: float) -> float:
        return by_formula(Profiled(rate, profile.model_copy(update=changes)), share, demands).mean_s

    doubled = {term: latency_s(**{term: 2 * getattr(profile, term)}) for term in profile.unidentified}
    if terms := [term for term, seconds in doubled.items() if seconds > TERM_MATTERS * latency_s()]:
        unknown = " or ".join(_TERM_MEANINGS.get(term, term) for term in terms)
        yield f"had to guess {unknown}, and this plan's latency leans on that guess"
