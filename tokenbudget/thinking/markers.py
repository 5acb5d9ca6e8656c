"""How each family of models opens and closes a thought."""

import re
from collections.abc import Container
from dataclasses import dataclass, replace
from typing import NamedTuple

from tokenbudget.basics.errors import TokenBudgetError


@dataclass(frozen=True)
class Markers:
    start: str
    end: str
    line_break: str = "\n"  # after the start and before the end; it belongs to the markers, not to the thought
    after_end: str = "\n\n"
    answer_end: str = ""  # where the answer has a closing marker of its own
    empty: str | None = None  # what an empty thought holds, if not both line breaks

    @property
    def served_end(self) -> str:
        """What vLLM forces when a budget runs out. gpt-oss ends all messages alike, so the next header is added."""
        return self.end + self.after_end if self == HARMONY else self.end

    @property
    def as_written(self) -> tuple[str, str]:
        """The least that shows the start and the end of a thought in a reply, whatever stands around it."""
        start = self.start.removesuffix("<|message|>").removesuffix("thought")
        return start, self.after_end.removeprefix("<|start|>assistant") if self == HARMONY else self.end


class Family(NamedTuple):
    signs: tuple[str, ...]  # any of these gives it away, in the chat template or in the vocabulary
    markers: Markers
    parser: str | None = None  # vLLM's --reasoning-parser


THINK = Markers("<think>", "</think>")
HARMONY = Markers("<|channel|>analysis<|message|>", "<|end|>", "", "<|start|>assistant<|channel|>final<|message|>")
MISTRAL = Markers("[THINK]", "[/THINK]", "", "")
_COHERE = Markers("<|START_THINKING|>", "<|END_THINKING|>", "", "<|START_RESPONSE|>", "<|END_RESPONSE|>")
_COHERE_TEXT = replace(_COHERE, after_end="<|START_TEXT|>", answer_end="<|END_TEXT|>")
_APRIEL = Markers("Here are my reasoning steps:", "[BEGIN FINAL RESPONSE]", "\n", "\n", "[END FINAL RESPONSE]")
_FAMILIES = (
    Family(("<|channel|>",), HARMONY, "openai_gptoss"),
    Family(("</think>", "<think>"), THINK),  # a dozen parsers share these markers
    Family(("[/THINK]",), MISTRAL, "mistral"),
    Family(("<channel|>",), Markers("<|channel>thought", "<channel|>", after_end="", empty="\n"), "gemma4"),
    Family(("</seed:think>", "<seed:think>"), Markers("<seed:think>", "</seed:think>", "", ""), "seed_oss"),
    Family(("<|END_THINKING|>", "<|START_THINKING|>"), _COHERE, "cohere_command3"),
    Family((_APRIEL.end, _APRIEL.start), _APRIEL),
    Family(("<|inner_suffix|>",), Markers("<|inner_prefix|>", "<|inner_suffix|>", "", "")),
    Family(("</thought>", "<thought>"), Markers("<thought>", "</thought>")),
    Family(("</mm:think>",), Markers("<mm:think>", "</mm:think>", "", ""), "minimax_m3"),
    Family(("◁/think▷",), Markers("◁think▷", "◁/think▷", "", "")),
    Family(("Here is my thought process:",), Markers("Here is my thought process:", "Here is my response:"), "granite"),
)
# Models that a sweep does not know by themselves, but whose replies may be graded: Kimi K3, PLaMo and OpenThinker.
_OTHER_MARKERS = (
    Markers("<|open|>think<|sep|>", "<|close|>think<|sep|>"),
    Markers("<|plamo:begin_think:plamo|>", "<|plamo:end_think:plamo|>"),
    Markers("<|begin_of_thought|>", "<|end_of_thought|>"),
)
KNOWN_MARKERS = (*(family.markers for family in _FAMILIES), *_OTHER_MARKERS)
_TAG = re.compile(r"""<[^<>\s'"{}]{1,40}>|\[/?[A-Z_ ]{1,40}\]""")
_OF_THINKING = re.compile(r"(?i)think|thought|reason|deliberat|scratch|monologue")
NAME_BOTH = "Set both think_start_token and think_end_token in model_args, as text."


def find_markers(tokens: Container[str], template: str, start: str | None = None, end: str | None = None) -> Markers:
    """The user's, or else the template's, the vocabulary's, or <think>."""
    if start is not None or end is not None:
        markers = named_markers(start, end)
    elif not (found := shown_in(template)) and (unknown := set(filter(_OF_THINKING.search, _TAG.findall(template)))):
        raise TokenBudgetError(
            f"The chat template shows thinking markers that are not known: {', '.join(sorted(unknown))}. {NAME_BOTH}"
        )
    else:
        markers = found or shown_in(tokens) or THINK
    return _COHERE_TEXT if markers == _COHERE and _COHERE_TEXT.after_end in template else markers


def shown_in(place: Container[str]) -> Markers | None:
    return next((family.markers for family in _FAMILIES if any(sign in place for sign in family.signs)), None)


def reasoning_parser(markers: tuple[str, str]) -> str | None:
    """vLLM's parser for an opening and a closing marker. None if it has none for them, or many as for <think>."""
    return next((each.parser for each in _FAMILIES if (each.markers.start, each.markers.end) == tuple(markers)), None)


def named_markers(start: str | None, end: str | None) -> Markers:
    for _, family, _ in _FAMILIES:
        # lm-eval's own advice for gpt-oss is to give the last token of the close alone.
        names_it = end in (None, family.end, family.end + family.after_end) or (
            end == "<|message|>" and family.after_end.endswith(end)
        )
        if start in (None, family.start, family.start.removesuffix("thought")) and names_it:
            return family
    if not (start and end and start.strip() and end.strip()):
        raise TokenBudgetError(NAME_BOTH)
    return replace(THINK, start=start.strip(), end=end.strip())
