"""How each family of models opens and closes a thought."""

import logging
from collections.abc import Container
from dataclasses import dataclass, replace

from tokenbudget.basics.errors import TokenBudgetError

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Markers:
    start: str
    end: str
    line_break: str = "\n"  # after the start and before the end; it belongs to the markers, not to the thought
    after_end: str = "\n\n"


THINK = Markers("<think>", "</think>")
# Each family goes by the text that gives it away, in the vocabulary or in the chat template.
_FAMILIES = {
    "<|channel|>": Markers(
        "<|channel|>analysis<|message|>", "<|end|>", "", "<|start|>assistant<|channel|>final<|message|>"
    ),
    "</think>": THINK,
    "[/THINK]": Markers("[THINK]", "[/THINK]", "", ""),
}


def find_markers(tokens: Container[str], template: str, start: str | None = None, end: str | None = None) -> Markers:
    shown = [markers for sign, markers in _FAMILIES.items() if sign in template]
    shown += [markers for sign, markers in _FAMILIES.items() if sign in tokens]
    if start is None and end is None:
        if not shown:
            logger.warning(
                "The tokenizer and chat template show no thinking markers; using <think> and </think>. "
                "If the model has others, set think_start_token and think_end_token in model_args."
            )
        return shown[0] if shown else THINK
    for family in _FAMILIES.values():
        # lm-eval's own advice for gpt-oss is to give the last token of the close alone.
        names_it = end in (None, family.end, family.end + family.after_end) or (
            end == "<|message|>" and family.after_end.endswith(end)
        )
        if start in (None, family.start) and names_it:
            return family
    if not (start and end and start.strip() and end.strip()):
        raise TokenBudgetError("Set both think_start_token and think_end_token in model_args, as text.")
    return replace(THINK, start=start.strip(), end=end.strip())
