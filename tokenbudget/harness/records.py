"""What tokenbudget adds to lm-eval's results and samples. docs/formats.md describes it."""

import hashlib
from collections.abc import Sequence
from dataclasses import asdict
from importlib.metadata import version
from pathlib import Path
from statistics import fmean
from typing import Any

from tokenbudget import __version__
from tokenbudget.basics.errors import EngineError
from tokenbudget.basics.provenance import model_name
from tokenbudget.basics.stored import RESULTS_FORMAT
from tokenbudget.harness.thinker import Thinker
from tokenbudget.thinking.reply import Reply
from tokenbudget.thinking.settings import RunSettings, Settings

_AVERAGED = ("thinking_tokens", "answer_tokens", "early_closes", "forced_close", "cut_off")
_WEIGHT_FILES = (".safetensors", ".bin", ".gguf", ".pt")


def model_record(thinker: Thinker, settings: Settings) -> dict[str, Any]:
    arguments, engine = thinker.model_args, thinker.engine
    config = thinker.lm._config
    pretrained = arguments.get("pretrained")
    name = str(pretrained) if isinstance(pretrained, str | Path) else config.name_or_path
    libraries = ("lm_eval", "torch", "transformers", *(["vllm"] if engine.name == "vllm" else []))
    return {
        "format": RESULTS_FORMAT,
        "model": model_name(name, arguments),
        "revision": _fingerprint(Path(name)) or _hub_commit(name, arguments.get("revision")),
        "demo": bool(getattr(config, "tokenbudget_demo", False)),
        "engine": engine.name,
        "device": engine.device,
        "versions": {"tokenbudget": __version__} | {library: version(library) for library in libraries},
        "line_break_tokens": len(thinker.vocabulary.encode(thinker.vocabulary.markers.line_break)),
        "seed": thinker.run_seed(settings),
    }


def _hub_commit(name: str, revision: str | None) -> str | None:
    """The hub's cache keeps each commit in a folder named after it."""
    from huggingface_hub import try_to_load_from_cache

    try:
        cached = try_to_load_from_cache(name, "config.json", revision=revision)
    except ValueError:  # no hub id
        return revision
    return Path(cached).parent.name if isinstance(cached, str) else revision


def _fingerprint(folder: Path) -> str | None:
    """A local model has no revision, so hash a few stretches of each weights file."""
    files = sorted(path for path in folder.glob("*") if path.suffix in _WEIGHT_FILES)
    digest = hashlib.sha256()
    for path in files:
        with path.open("rb") as file:
            for sixteenth in range(16):
                file.seek(path.stat().st_size * sixteenth // 16)
                digest.update(file.read(65536))
    return f"weights-{digest.hexdigest()[:16]}" if files else None


def settings_record(settings: Settings) -> dict[str, Any]:
    return {
        "mode": settings.budget_mode,
        "wait_text": settings.wait_text,
        "answer_prefix": settings.answer_prefix,
        "max_gen_toks": settings.max_gen_toks,
        "sampling": settings.model_dump(include={"temperature", "top_p", "top_k", "min_p"}),
    }


def trace_fields(replies: Sequence[str]) -> dict[str, Any]:
    """A sample row's fields for the replies to one question."""
    traces = [reply.trace for reply in replies if isinstance(reply, Reply)]
    if len(traces) < len(replies):
        raise EngineError("A reply came back without passing through the budget, so it is not scored.")
    fields = asdict(traces[0])
    if len(traces) > 1:
        fields |= {name: fmean(getattr(trace, name) for trace in traces) for name in _AVERAGED}
        fields["thought"] = [trace.thought for trace in traces]
    return fields


def timing_record(doc_id: int, reply: Reply, thinker: Thinker) -> dict[str, Any]:
    trace = reply.trace
    return {
        "doc_id": doc_id,
        "latency_s": trace.latency_s,
        "thinking_tokens": trace.thinking_tokens,
        "device": thinker.engine.device,
    }


def annotate(results: dict[str, Any], name: str, settings: RunSettings, thinker: Thinker) -> dict[str, Any]:
    """Add the traces to a task's sample rows, and return the task's record."""
    repeats = results["configs"][name].get("repeats", 1)
    trials, timings = {}, {}
    for row in results["samples"][name]:
        scored = row["filtered_resps"][0]
        # Most filters reduce the repeats to one reply, which is then one trial.
        row["trials"] = repeats if isinstance(scored, list) and len(scored) >= repeats else 1
        row |= {"repeat": 0} | trace_fields(row["resps"][0][:repeats])
        trials[row["doc_id"]] = row["trials"]
        if row["latency_s"] is not None:
            timings[row["doc_id"]] = timing_record(row["doc_id"], row["resps"][0][0], thinker)
    return settings_record(settings) | {
        "budget": settings.thinking_budget,
        "doc_ids": list(trials),
        "trials": sum(trials.values()),
        "timings": list(timings.values()),
    }
