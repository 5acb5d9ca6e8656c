"""Where a plan leans on what a profile's data did not measure."""

from collections.abc import Iterator, Sequence

import numpy as np

from tokenbudget.queueing.demand import Array, Demand
from tokenbudget.queueing.outcomes import Outcome, by_formula
from tokenbudget.queueing.profile import POOR_ERROR, Profile, Reach
from tokenbudget.queueing.replicas import Profiled

SAFE_EXTRAPOLATION = 1.5
TERM_MATTERS = 1.05  # the factor by which twice the term would raise the latency
_REMEDY = "Probe the idle server with `tokenbudget profile --url`, or fit a log of traffic like the plan's."
_REACH = {
    "in_flight": "requests in flight",
    "prompt_tokens": "tokens in a prompt",
    "output_tokens": "tokens in a reply",
    "cached_tokens": "tokens in the cache",
}


def profile_warnings(
    profile: Profile, rate: float, share: Array, demands: Sequence[Demand], outcome: Outcome
) -> Iterator[str]:
    """`demands` are a plan's on one replica, and `outcome` is how they do there."""
    named = "The profile" + (f" ({profile.source.partition(': ')[0].rstrip('.')})" if profile.source else "")
    if (profile.error or 0) > POOR_ERROR:
        yield f"{named} fits its own data poorly, so do not rely on this plan's latency. {_REMEDY}"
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
        yield f"{named} is used beyond its data, where latency can be several times off: {'; '.join(beyond)}. {_REMEDY}"

    def latency_s(**changes: float) -> float:
        return by_formula(Profiled(rate, profile.model_copy(update=changes)), share, demands).mean_s

    doubled = {term: latency_s(**{term: 2 * getattr(profile, term)}) for term in profile.unidentified}
    if terms := [term for term, seconds in doubled.items() if seconds > TERM_MATTERS * latency_s()]:
        yield f"{named} could not identify {' or '.join(terms)}, on which this plan's latency leans. {_REMEDY}"
