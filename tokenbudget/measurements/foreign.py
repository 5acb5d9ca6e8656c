"""Budget runs by other tools, described from what lm-eval itself records."""

import ast
import json
import math
import re
from collections.abc import Mapping
from typing import Any

from tokenbudget.basics.model_args import NO_PENALTIES, model_name, without_neutral_penalties
from tokenbudget.basics.provenance import Provenance
from tokenbudget.measurements.frames import UnusableError

_BUDGET_KEYS = ("thinking_token_budget", "max_tokens_thinking", "thinking_budget")
_SAMPLING_KEYS = ("temperature", "top_p", "top_k", "min_p", *NO_PENALTIES)
FORCING_KEYS = ("thinking_n_ignore", "thinking_n_ignore_str")
READ_GEN_KWARGS = (*_BUDGET_KEYS, *_SAMPLING_KEYS, *FORCING_KEYS, "seed", "do_sample")


def foreign_run(results: dict[str, Any], name: str) -> dict[str, Any]:
    config, gen_kwargs = results.get("config") or {}, gen_kwargs_of(results, name)
    key = next((key for key in _BUDGET_KEYS if gen_kwargs.get(key) is not None), None)
    if key is None:
        raise UnusableError("it ran with no thinking budget")
    if key == "thinking_budget":
        raise UnusableError("it sets thinking_budget, but holds no record that tokenbudget enforced it")
    if not re.fullmatch(r"\d{1,9}(\.0*)?", str(gen_kwargs[key])):
        raise UnusableError(f"its budget is {gen_kwargs[key]!r}, not a number of tokens")
    model_args = as_mapping(config.get("model_args"))
    sampling = foreign_sampling(gen_kwargs)
    temperature = sampling.get("temperature")
    versions = {
        library: str(results[f"{library}_version"])
        for library in ("lm_eval", "transformers")
        if results.get(f"{library}_version")
    }
    return {
        "budget": int(float(gen_kwargs[key])),
        "seed": _seed(config, model_args, gen_kwargs) if temperature != 0 else None,
        "provenance": Provenance(
            **foreign_model(results),
            mode="cap",
            sampling=tuple(sorted(sampling.items())),
            versions=tuple(versions.items()),
        ),
    }


def _seed(config: Mapping[str, Any], model_args: Mapping[str, Any], gen_kwargs: Mapping[str, Any]) -> int:
    """A request that has a seed of its own draws from that alone."""
    if gen_kwargs.get("seed") is not None:
        return hash((int(gen_kwargs["seed"]),))
    return hash((config.get("random_seed") or 0, int(model_args.get("seed", 0))))


def is_perhaps_greedy(results: Mapping[str, Any], name: str) -> bool:
    """lm-eval may ignore a temperature beside do_sample: false. Runs with equal scores are then taken for copies."""
    return gen_kwargs_of(results, name).get("do_sample") is False


def foreign_model(results: Mapping[str, Any]) -> dict[str, Any]:
    model_args = as_mapping((results.get("config") or {}).get("model_args"))
    model = model_args.get("pretrained") or model_args.get("model") or results.get("model_name")
    revision = model_args.get("revision")
    return {"model": model and model_name(str(model), model_args), "revision": revision and str(revision)}


def foreign_sampling(gen_kwargs: Mapping[str, Any]) -> dict[str, Any]:
    sampling = {key: gen_kwargs[key] for key in _SAMPLING_KEYS if isinstance(gen_kwargs.get(key), int | float)}
    sampling |= {"temperature": float(gen_kwargs["temperature"])} if "temperature" in gen_kwargs else {}
    return without_neutral_penalties(sampling)


def gen_kwargs_of(results: Mapping[str, Any], name: str) -> dict[str, Any]:
    of_task = (results.get("configs") or {}).get(name, {}).get("generation_kwargs")
    gen_kwargs = as_mapping(of_task) | as_mapping((results.get("config") or {}).get("gen_kwargs"))
    return gen_kwargs | as_mapping(gen_kwargs.get("extra_body"))


def foreign_trials(results: dict[str, Any], name: str, metric: str) -> int:
    scores = results["results"][name]
    if count := scores.get("sample_len") or (results.get("n-samples") or {}).get(name, {}).get("effective"):
        return int(count)
    # Early versions record no count, but the standard error of a mean of zeros and ones gives it away.
    accuracy, error = scores[metric], scores.get(metric.replace(",", "_stderr,", 1))
    if isinstance(error, float) and error > 0 and math.isfinite(error):
        return round(accuracy * (1 - accuracy) / error**2) + 1
    if (limit := (results.get("config") or {}).get("limit") or 0) >= 1:
        return int(limit)
    raise UnusableError("it does not say how many questions it asked")


def as_mapping(arguments: Any) -> dict[str, Any]:
    """lm-eval has stored arguments as a mapping, as the text of one, and as "key=value,key=value"."""
    if not isinstance(arguments, str):
        return dict(arguments or {})
    if arguments.lstrip().startswith("{"):
        return dict(_literal(arguments))
    pairs = (pair.partition("=") for pair in arguments.split(","))
    return {key.strip(): _literal(value.strip()) for key, equals, value in pairs if equals}


def _literal(text: str) -> Any:
    for parse in (json.loads, ast.literal_eval):
        try:
            return parse(text)
        except (ValueError, SyntaxError, RecursionError, MemoryError):
            continue
    return text
