"""The flags with which `vllm serve` keeps a budget, and is the server that a plan was made for."""

import json
from collections.abc import Sequence
from itertools import pairwise
from typing import Any

from tokenbudget.basics.model_args import SPEED_ARGS
from tokenbudget.basics.provenance import MeasuredClose, Provenance
from tokenbudget.thinking.markers import HARMONY, THINK, named_markers, reasoning_parser
from tokenbudget.thinking.parsers import think_parser

# vLLM's parsers for these state no markers, or an opening one that the model's thought does not follow at once.
_MARKERS_TO_STATE: dict[str, tuple[str, ...]] = {
    "openai_gptoss": (HARMONY.start, HARMONY.served_end),
    "deepseek_v3": (THINK.start, THINK.end),
    "granite": ("Here is my thought process:", "Here is my response:"),
    "gemma4": ("<|channel>thought",),  # an end string that the parser knows would count as the operator's own close
}
# The middleware writes a close by restarting the request. The restart must find its thought in the prefix cache, also
# on a sliding-window or Mamba model, and must not wait behind new requests.
_FOR_RESTARTS = {"--prefix-cache-retention-interval": "None", "--scheduling-policy": "priority"}


def server_flags(measured: Provenance, max_batch: int | None, is_profiled: bool) -> tuple[list[str], list[str]]:
    """The flags, and notes on what they cannot say."""
    parser, markers = _parser_and_markers(measured)
    arguments: dict[str, Any] = {"reasoning_parser": parser}
    if markers:
        arguments["reasoning_config"] = dict(zip(("reasoning_start_str", "reasoning_end_str"), markers, strict=False))
    if measured.thinking_off:  # also for the requests that name no task
        arguments["default_chat_template_kwargs"] = dict(measured.template_args)
    arguments |= measured.engine_args
    if parser == "mistral":  # its own tokenizer reads the markers as text, so no budget would end a thought
        arguments["tokenizer_mode"] = "hf"
    arguments["max_num_seqs"] = max_batch

    notes = []
    if additions := (measured.model or "").partition(" + ")[2]:
        notes.append(f"The model was measured with {additions}. Serve it with that too.")
    if markers and not parser:
        notes.append(
            f"vLLM has no reasoning parser for {' and '.join(markers)}, so replies will hold the thought as text."
        )
    if is_profiled and not arguments.keys() & set(SPEED_ARGS):
        notes.append(
            "The plan does not know how the profiled server was started. Add that server's own flags, such as "
            "--tensor-parallel-size, --kv-cache-dtype and --max-model-len."
        )
    return [word for name, value in arguments.items() for word in _flag(name, value)], notes


def with_restart_flags(flags: Sequence[str]) -> tuple[str, ...]:
    return (*flags, *(word for pair in _FOR_RESTARTS.items() if pair[0] not in flags for word in pair))


def measured_close(measured: Provenance) -> MeasuredClose | None:
    """A served sweep of version 0.4 or earlier had the bare close, and did not record it."""
    if measured.close or measured.thinking_off or not (measured.as_served and measured.markers):
        return measured.close
    return MeasuredClose(named_markers(*measured.markers).served_end, "", tokens=1, as_served=True, is_bare=True)


def _was_measured_bare(measured: Provenance) -> bool:
    """False where the model's family writes nothing around the marker, so that the bare close is its own."""
    if not (close := measured_close(measured)) or not close.as_served or not measured.markers:
        return False
    markers = named_markers(*measured.markers)
    return close.is_bare and close.text != markers.line_break + markers.end + markers.after_end


def _parser_and_markers(measured: Provenance) -> tuple[str | None, tuple[str, ...] | None]:
    """The markers are None where the parser knows them."""
    if measured.markers in (None, (THINK.start, THINK.end)):
        parser = think_parser(measured.reasoning_parser, measured.model or "", writes_think=bool(measured.markers))
        return parser, _MARKERS_TO_STATE.get(parser)
    assert measured.markers is not None
    known = reasoning_parser(measured.markers)
    return known, _MARKERS_TO_STATE.get(known) if known else measured.markers


def _flag(name: str, value: Any) -> list[str]:
    flag = "--" + name.replace("_", "-")
    if value is None or isinstance(value, bool):
        return [flag] if value else []
    return [flag, json.dumps(value) if isinstance(value, dict) else str(value)]


def batch_warning(flags: Sequence[str]) -> str | None:
    """What to say beside a command that serves one request at a time."""
    if ("--max-num-seqs", "1") not in pairwise(flags):
        return None
    return (
        "--max-num-seqs 1 serves one request at a time. That is the paper's setting, and not one for production. "
        "For a server that batches, plan with --log or --server batching."
    )


def serving_differences(measured: Provenance) -> list[str]:
    """How a server will depart from the measurements behind a plan."""
    notes = []
    if measured.mode != "cap" and not measured.thinking_off:
        notes.append(
            "A server caps the thought, and this plan was not measured under a cap. Thoughts that end early will be "
            "faster than planned, and lose whatever the forced extra thinking gained."
        )
    if measured.answer_prefix or (measured.answer_prefix is None and measured.mode != "cap"):
        notes.append(
            "A server adds no answer prefix. Without one the model may go on reasoning in its answer, which is slower "
            "than planned and can answer better, most of all at small budgets."
        )
    if notes:
        notes.append("To measure as the server runs, give the sweep `as_served: true` and a new output.")
    if _was_measured_bare(measured):
        notes.append(
            "This plan was measured with another close: vLLM's bare end marker. The middleware writes the template's "
            "own, so accuracy and answer lengths may differ. Measure again, into a new folder and without bare_close."
        )
    return notes
