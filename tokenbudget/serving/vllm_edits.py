"""The adapter's changes to vLLM's own requests and outputs."""

import copy
from collections.abc import Sequence
from typing import Any

import numpy as np

AHEAD_OF_ALL, FIRST_PRIORITY = 2**32, -(2**63)  # a lower priority is served earlier


def with_budget_in_core(request: Any, budget: int | None) -> Any:
    """A copy. The choices of one request may share their sampling parameters."""
    changed = copy.copy(request)
    changed.sampling_params = copy.copy(request.sampling_params)
    changed.sampling_params.thinking_token_budget = budget
    return changed


def rest_of(request: Any, ids: Sequence[int], budget: int | None, has_had_output: bool) -> Any:
    """The request that goes on from `ids`. It keeps its adapter, its cache salt and its arrival time."""
    rest, written = with_budget_in_core(request, budget), len(ids) - len(request.prompt_token_ids)
    sampling = rest.sampling_params
    sampling.max_tokens -= written
    sampling.min_tokens = max(0, sampling.min_tokens - written)
    if has_had_output:  # the prompt's logprobs came with the first
        for name in ("prompt_logprobs", "prompt_logprob_token_ids", "prompt_logprob_start"):
            if hasattr(sampling, name):
                setattr(sampling, name, None)
        sampling.skip_reading_prefix_cache = False
    rest.prompt_token_ids = list(ids)
    return rest


def ahead_of_all(request: Any) -> Any:
    """Changes `request`, which must be our own copy."""
    request.priority = max(request.priority - AHEAD_OF_ALL, FIRST_PRIORITY)
    return request


def with_head_start(request: Any, seconds: float) -> Any:
    """Changes our own copy. The core uses the time of arrival only to order requests of equal priority."""
    if seconds:
        request.arrival_time -= seconds
    return request


def prompt_number(request: Any) -> int:
    """A request with several prompts numbers them at the end of their ids."""
    number = (getattr(request, "external_req_id", None) or "").rpartition("-")[2]
    return int(number) if number.isdecimal() and len(number) < 10 else 0


def keep_first(output: Any, count: int) -> None:
    """Drops the tokens past a budget, of which speculative decoding may give several, and any end that they brought."""
    if count < len(output.new_token_ids):
        output.new_token_ids, output.finish_reason, output.stop_reason = output.new_token_ids[:count], None, None
        if getattr(output, "new_logprobs", None) is not None:
            output.new_logprobs = output.new_logprobs.slice_request(0, count)


def put_before(output: Any, written: Sequence[int]) -> None:
    """Tokens that we wrote were certain, so they have a logprob of 0 and no alternatives."""
    output.new_token_ids = [*written, *output.new_token_ids]
    if (sampled := getattr(output, "new_logprobs", None)) is not None:
        ids = np.tile(np.array(written)[:, None], sampled.logprob_token_ids.shape[1])
        ours = ids, np.zeros(ids.shape), np.ones(len(written))
        joined = (
            np.concatenate([own.astype(theirs.dtype), theirs]) for own, theirs in zip(ours, sampled, strict=False)
        )
        output.new_logprobs = type(sampled)(*joined)
