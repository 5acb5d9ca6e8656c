"""The traffic that a plan is for: Poisson arrivals, or a trace's."""

from collections.abc import Sequence
from dataclasses import replace

from tokenbudget.logs.arrivals import read_trace
from tokenbudget.planning.plan_options import Options
from tokenbudget.queueing.demand import Array
from tokenbudget.queueing.streams import Stream, poisson_stream, trace_stream


def planned_stream(
    options: Options, names: Sequence[str], share: Array, requests: int, seed: int, balanced: bool = False
) -> Stream:
    """--mix wins over a trace's own tasks."""
    if options.arrivals is None:
        return poisson_stream(options.arrival_rate / options.replicas, share, requests, seed, balanced)
    trace = read_trace(options.arrivals, options.where)
    kinds = None if options.mix else trace.kinds(names)
    stream = trace_stream(trace.times_at(options.arrival_rate), kinds, share, options.replicas, requests, seed)
    if trace.unnamed_tokens is not None and options.profile:
        stream = replace(stream, unnamed_tokens=trace.unnamed_tokens[:, stream.origin])
    if trace.prompt_tokens is None or options.prompt_tokens is not None:
        return stream
    return replace(stream, prompt_tokens=trace.prompt_tokens[stream.origin])
