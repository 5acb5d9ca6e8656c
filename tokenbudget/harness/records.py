"""What tokenbudget adds to lm-eval's results and samples. docs/formats.md describes it."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict
from hashlib import sha256
from importlib.metadata import version
from statistics import fmean
from typing import Any

from tokenbudget import __version__, grading
from tokenbudget.basics.credentials import without_secrets
from tokenbudget.basics.errors import EngineError
from tokenbudget.basics.model_args import without_neutral_penalties
from tokenbudget.basics.provenance import MeasuredClose
from tokenbudget.basics.reply_checks import reply_warnings
from tokenbudget.basics.stored import RESULTS_FORMAT
from tokenbudget.harness.format1 import change_since_format_1
from tokenbudget.harness.question_keys import gold_hash, numbered_copies
from tokenbudget.harness.thinker import Thinker, say_once
from tokenbudget.thinking.drafts import close_for
from tokenbudget.thinking.markers import THINK
from tokenbudget.thinking.parsers import parser_by_template
from tokenbudget.thinking.reply import Reply
from tokenbudget.thinking.settings import RunSettings, Settings
from tokenbudget.thinking.vocabulary import Vocabulary

_AVERAGED = (
    "thinking_tokens",
    "answer_tokens",
    "early_closes",
    "forced_close",
    "cut_off",
    "broken_close",
    "did_not_think",
)
_LIBRARIES = {"hf": ("torch",), "vllm": ("torch", "vllm")}


def model_record(thinker: Thinker, settings: Settings) -> dict[str, Any]:
    engine = thinker.engine
    libraries = ("lm_eval", "transformers", *_LIBRARIES.get(engine.name, ()))
    return {
        **framing_record(thinker.vocabulary, thinker.model_args),
        "line_break_tokens": thinker.vocabulary.line_break_tokens(settings.as_served),
        **asdict(thinker.identity()),
        "template_hash": sha256(thinker.vocabulary.template.text.encode()).hexdigest()[:16],
        "reasoning_parser": _reasoning_parser(thinker),
        "engine": engine.name,
        "device": engine.device,
        "versions": {"tokenbudget": __version__} | {library: version(library) for library in libraries},
        "seed": thinker.run_seed(settings),
        "warnings": thinker.warnings(settings),
    }


def _reasoning_parser(thinker: Thinker) -> str | None:
    """Only for <think>, since other markers name their parser."""
    vocabulary, template = thinker.vocabulary, thinker.vocabulary.template
    if vocabulary.markers.end != THINK.end:
        return None
    opens = vocabulary.opens_the_thought(template.trial())
    return parser_by_template(thinker.architecture(), template.text, template.has_switch(), opens)


def framing_record(vocabulary: Vocabulary, model_args: Mapping[str, Any]) -> dict[str, Any]:
    """The part of a model's record that its tokenizer decides."""
    markers = vocabulary.markers
    return {
        "format": RESULTS_FORMAT,
        "markers": [markers.start, markers.end],
        "line_break_tokens": vocabulary.line_break_tokens(),
        "template_args": dict(vocabulary.template.arguments),
        "changed_since_format_1": change_since_format_1(vocabulary, model_args),
        "warnings": [vocabulary.warning] if vocabulary.warning else [],
    }


def settings_record(settings: Settings) -> dict[str, Any]:
    return {
        "mode": settings.budget_mode,
        "wait_text": settings.wait_text,
        "answer_prefix": settings.answer_prefix,
        "max_gen_toks": settings.max_gen_toks,
        "sampling": without_neutral_penalties(settings.sampling),
        "stop_at_answer": settings.stops_at_answer,
        "gen_prefix": settings.gen_prefix,
        "as_served": settings.as_served,
        "closing_text": settings.closing_text,
        "bare_close": settings.bare_close,
        "thinking_off": settings.thinking_off,
    }


def resolved_record(thinker: Thinker, settings: Settings) -> dict[str, Any]:
    """What the settings come to for this model: its close, or the template's arguments that leave no thought."""
    if settings.thinking_off:
        return {"off_switch": thinker.vocabulary.template.off_switch()}
    return {"close": close_record(thinker, settings)}


def close_record(thinker: Thinker, settings: Settings) -> dict[str, Any]:
    close = close_for(thinker.vocabulary, settings)
    tokens = len(close.ids(thinker.vocabulary))
    return asdict(MeasuredClose(close.text, close.phrase, tokens, settings.as_served, settings.bare_close))


def plain_args(model_args: Mapping[str, Any]) -> dict[str, Any]:
    """Those that can be stored: no access token, and no object such as a loaded model."""
    plain = {key: value for key, value in model_args.items() if isinstance(value, str | int | float | dict | list)}
    return without_secrets(plain)


def questions_record(rows: Sequence[Mapping[str, Any]], gold_of: Callable[[int], str]) -> dict[str, dict[str, Any]]:
    """What a results file says of its sample rows: by key, each question's gold answer as a hash, and its repeats."""
    found: dict[str, dict[str, Any]] = {}
    for row in rows:
        key = row["question_key"]
        if key not in found:
            found[key] = {"gold": gold_of(row["doc_id"]), "repeats": []}
        if row["repeat"] not in found[key]["repeats"]:
            found[key]["repeats"].append(row["repeat"])
    return found


def grader_version(task: Any) -> int | None:
    """None for a task that does its own scoring."""
    return grading.VERSION if hasattr(task, "NEEDS_BUDGET") else None


def means_record(name: str, rows: Sequence[Mapping[str, Any]]) -> dict[str, float]:
    """The means over a task's sample rows, for readers that have the results file alone."""
    stated = (key for key in ("prompt_tokens", *_AVERAGED) if any(key in row for row in rows))
    means = {key: fmean(row.get(key, False) for row in rows) for key in stated}  # earlier rows lack the newer flags
    # Our graders tell whether an answer that was cut off had given its result by then.
    if fmean(row["cut_off"] * row.get("no_answer", 1) for row in rows) > 0.5:
        say_once(
            f"{name}: most answers ran out of max_gen_toks and were scored as they stood, so the accuracy may be too "
            "low. Raise max_gen_toks, or set an answer_prefix."
        )
    return means


def reply_fields(replies: Sequence[str]) -> dict[str, Any]:
    """A sample row's fields for the replies to one question."""
    all_stats = [reply.stats for reply in replies if isinstance(reply, Reply)]
    if len(all_stats) < len(replies):
        raise EngineError("A reply came back without passing through the budget, so it is not scored.")
    fields = asdict(all_stats[0])
    if len(all_stats) > 1:
        fields |= {name: fmean(getattr(stats, name) for stats in all_stats) for name in _AVERAGED}
        fields["thought"] = [stats.thought for stats in all_stats]
    return fields


def timing_record(doc_id: int, key: str, reply: Reply, thinker: Thinker) -> dict[str, Any]:
    stats = reply.stats
    return {
        "doc_id": doc_id,
        "question_key": key,
        "latency_s": stats.latency_s,
        "thinking_tokens": stats.thinking_tokens,
        "device": thinker.engine.device,
    } | reply.conditions


def answer_read(task: Any, doc: dict[str, Any], filtered: Any) -> Any:
    """What was compared with the gold answer, or None. For the replies of `repeats`, a list."""
    if isinstance(filtered, list):
        return [answer_read(task, doc, each) for each in filtered]
    if hasattr(task, "NEEDS_BUDGET"):
        return task.answer_read(doc, filtered)
    return None if filtered in ("", "[invalid]") else str(filtered)  # the latter is what lm-eval's filters leave


def annotate(results: dict[str, Any], name: str, task: Any, settings: RunSettings, thinker: Thinker) -> dict[str, Any]:
    """Add each reply's stats to a task's sample rows, and return the task's record."""
    repeats = results["configs"][name].get("repeats", 1)
    trials, timings = {}, {}
    rows = sorted(results["samples"][name], key=lambda row: row["doc_id"])
    docs = {row["doc_id"]: row["doc"] for row in rows}  # each filter has a row of its own
    copies = dict(zip(docs, numbered_copies(task, docs.values()), strict=True))
    for row in rows:
        key, copy = copies[row["doc_id"]]
        scored = row["filtered_resps"][0]
        # Most filters reduce the repeats to one reply, which is then one trial.
        row["trials"] = repeats if isinstance(scored, list) and len(scored) >= repeats else 1
        row |= {"question_key": key, "repeat": copy * repeats} | reply_fields(row["resps"][0][:repeats])
        row["answer"] = answer_read(task, row["doc"], scored[:repeats] if isinstance(scored, list) else scored)
        trials[row["doc_id"]] = row["trials"]
        if row["latency_s"] is not None:
            timings[row["doc_id"]] = timing_record(row["doc_id"], key, row["resps"][0][0], thinker)
    record = (
        settings_record(settings)
        | resolved_record(thinker, settings)
        | {
            "warnings": thinker.prompt_warnings.get(name, []),
            "budget": settings.thinking_budget,
            "doc_ids": list(trials),
            "questions": questions_record(rows, lambda doc_id: gold_hash(task, docs[doc_id])),
            "grader_version": grader_version(task),
            "trials": sum(trials.values()),
            "timings": list(timings.values()),
            "means": means_record(name, rows),
        }
    )
    for warning in reply_warnings(name, [record]):
        say_once(warning)
    return record
