"""A chat template with its arguments, and what trial renderings tell of how its model thinks."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import datetime
from typing import Any

from jinja2 import TemplateError

from tokenbudget.chats.rendering import ServedChat, render_as_served
from tokenbudget.thinking.markers import Markers

Chat = list[dict[str, str]]
QUESTION = [{"role": "user", "content": "How many prime numbers lie between 100 and 150?"}]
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

    def has_switch(self) -> bool:
        return any(self.trial(**{name: True}) != self.trial(**{name: False}) for name in _SWITCHES)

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
        thought = "A thought to look for."
        turn = {"role": "assistant", "content": "10"} | dict.fromkeys(("reasoning_content", "thinking"), thought)
        return thought in self.trial([*QUESTION, turn], add_generation_prompt=False)

    def empty_thought(self, markers: Markers) -> str:
        """An empty thought as the template writes it when thinking is off, or else as the model's family does."""
        pattern = rf"({re.escape(markers.start)}\s*{re.escape(markers.end)})(\s*)\Z"
        if own := re.search(pattern, self.trial(**dict.fromkeys(_SWITCHES, False))):
            return own[1] + (markers.after_end if markers.after_end.strip() else own[2])
        inside = 2 * markers.line_break if markers.empty is None else markers.empty
        return markers.start + inside + markers.end + markers.after_end
