"""A chat template with its arguments, and what trial renderings tell of how its model thinks."""

import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from datetime import datetime
from typing import Any

from jinja2 import TemplateError

from tokenbudget.basics.errors import TokenBudgetError
from tokenbudget.chats.rendering import ServedChat, render_as_served
from tokenbudget.thinking.markers import Markers

Chat = list[dict[str, str]]
QUESTION = [{"role": "user", "content": "How many prime numbers lie between 100 and 150?"}]
_THOUGHT = "A thought to look for."
_SWITCHES = ("enable_thinking", "thinking")
_NO_EFFORT = re.compile(r"""reasoning_effort["':\s]+none""")


def pinned_clock(now: datetime) -> dict[str, Any]:
    """Arguments under which a template that writes today's date writes this one."""
    return {"strftime_now": now.strftime}


@dataclass(frozen=True)
class ChatTemplate:
    tokenizer: Any
    arguments: Mapping[str, Any] = field(default_factory=dict)
    source: str | None = None  # where the engine found another than the tokenizer's

    @property
    def text(self) -> str:
        return str(self.source or getattr(self.tokenizer, "chat_template", None) or "")

    def render(self, chat: Chat, add_generation_prompt: bool = True, **more: Any) -> str:
        if isinstance(chat, ServedChat):
            return render_as_served(chat.body, self.tokenizer, self.source, dict(self.arguments) | more)
        options = {"add_generation_prompt": add_generation_prompt, "chat_template": self.source, **self.arguments}
        try:
            return str(self.tokenizer.apply_chat_template(chat, tokenize=False, **options | more))
        except TemplateError:  # as in lm-eval, for a template that has no system role
            chat = [message for message in chat if message["role"] != "system"]
            return str(self.tokenizer.apply_chat_template(chat, tokenize=False, **options | more))

    def trial(self, chat: Chat = QUESTION, /, **more: Any) -> str:
        try:
            return self.render(chat, **more)
        except Exception:  # a template is a program, and may refuse a trial in any way
            return ""

    def heading(self) -> str:
        """What it writes before a question that comes with no system message."""
        return self.trial().partition(QUESTION[0]["content"])[0]

    def has_switch(self) -> bool:
        return any(self.trial(**{name: True}) != self.trial(**{name: False}) for name in _SWITCHES)

    def off_switch(self) -> dict[str, Any]:
        """The arguments that switch thinking off."""
        for name in _SWITCHES:
            if self.trial(**{name: False}) not in ("", self.trial(**{name: True})):
                return {name: False}
        if _NO_EFFORT.search(self.trial(reasoning_effort="none")):
            return {"reasoning_effort": "none"}
        raise TokenBudgetError(
            "thinking_off: this model's chat template has no switch for thinking. Measure a budget of 0 instead."
        )

    def switch_left_off(self) -> str | None:
        """The model_args that would turn thinking on, if it is off."""
        usual = self.trial()
        if self.trial(enable_thinking=True) not in ("", usual):
            return "enable_thinking=True"
        if self.trial(thinking=True) not in ("", usual):
            return 'chat_template_args={"thinking": true}'
        return 'chat_template_args={"reasoning_effort": "high"}' if _NO_EFFORT.search(usual) else None

    def writes_thoughts(self) -> bool:
        """Whether it has a place for the thought of an earlier turn."""
        return _THOUGHT in self._with_a_thought()

    def around_the_end(self, markers: Markers) -> tuple[str, str]:
        """The blank space that the template writes before and after the closing marker, or else the model's family."""
        end, before, after = re.escape(markers.end), markers.line_break, markers.after_end
        if own := re.search(rf"{re.escape(_THOUGHT)}(\s*){end}(\s*)", self._with_a_thought()):
            before, after = own[1], own[2]
        elif own := re.search(rf"{re.escape(markers.start)}(\s*){end}(\s*)\Z", self._switched_off()):
            before, after = before if own[1] else "", own[2]
        return before, markers.after_end if markers.after_end.strip() else after

    def turn_starts(self, tokens: Collection[str]) -> set[str]:
        """Those of `tokens` that open the user's turn and the assistant's."""
        asked, whole = self.trial(add_generation_prompt=False), self.trial()
        heading, question, _ = asked.rpartition(QUESTION[0]["content"])
        opening = whole.removeprefix(asked) if asked and whole.startswith(asked) else ""
        last = max((each for each in tokens if question and each in heading), key=heading.rfind, default=None)
        first = min((each for each in tokens if each in opening), key=opening.find, default=None)
        return {each for each in (last, first) if each}

    def _switched_off(self) -> str:
        return self.trial(**dict.fromkeys(_SWITCHES, False))

    def _with_a_thought(self) -> str:
        turn = {"role": "assistant", "content": "10"} | dict.fromkeys(("reasoning_content", "thinking"), _THOUGHT)
        return self.trial([*QUESTION, turn], add_generation_prompt=False)

    def empty_thought(self, markers: Markers) -> str:
        """An empty thought as the template writes it when thinking is off, or else as the model's family does."""
        pattern = rf"({re.escape(markers.start)}\s*{re.escape(markers.end)})(\s*)\Z"
        if own := re.search(pattern, self._switched_off()):
            return own[1] + (markers.after_end if markers.after_end.strip() else own[2])
        inside = 2 * markers.line_break if markers.empty is None else markers.empty
        return markers.start + inside + markers.end + markers.after_end
