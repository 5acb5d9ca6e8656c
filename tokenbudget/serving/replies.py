"""Reads a reply as it passes: how it ended, and its token counts."""

import json
import re
from collections.abc import Callable
from typing import Any

from tokenbudget.serving.routes import Body

LARGEST_REPLY_BYTES = 8 * 2**20  # of a whole reply or one event; a larger one is passed on unread
_USAGE = re.compile(rb'"usage": ?\{')
_ERROR = re.compile(rb'data: \{"error"|event: (error|response\.failed)\n')
_FINISHED = re.compile(rb'"finish_reason": ?"')
_ENGINE_GAVE_UP = re.compile(rb'"finish_reason": ?"(abort|error)"')
_END_OF_EVENT = b"\n\n"


def ask_for_counts(request: Body) -> bool:
    """Makes a streamed completion end with its token counts. Returns whether the client had not asked for them."""
    options = request.get("stream_options") or {}
    if request.get("stream") is not True or not isinstance(options, dict) or options.get("include_usage"):
        return False
    request["stream_options"] = {"include_usage": True}
    return True


def with_notes(part: bytes, notes: Callable[[int | None], dict[str, str]]) -> bytes:
    """Adds keys to each chunk of a stream that finishes a choice. `notes` gives them for the choice's index."""

    def noted(event: bytes) -> bytes:
        is_last = event.startswith(b"data: {") and event.endswith(b"}") and _FINISHED.search(event)
        choices = _object(event.removeprefix(b"data:")).get("choices") if is_last else None
        if not isinstance(choices, list) or not choices:
            return event
        added = notes(_count(choices[0], "index") if len(choices) == 1 else None)
        return event[:-1] + b"," + json.dumps(added, separators=(",", ":")).encode()[1:] if added else event

    return _END_OF_EVENT.join(map(noted, part.split(_END_OF_EVENT))) if _FINISHED.search(part) else part


class ReplyReader:
    def __init__(self, counts_tokens: bool, hides_counts: bool = False) -> None:
        self.is_stream = self.has_failed = self.is_complete = False
        self._counts_tokens, self._hides_counts = counts_tokens, hides_counts
        self._usage: Body = {}
        self._unread = self._last_chunk = b""

    def passed_on(self, part: bytes, is_last: bool) -> bytes:
        """What the client is to get for this part of the body."""
        self.is_complete |= is_last
        data = self._unread + part
        if not self.is_stream:
            self._unread = data[: LARGEST_REPLY_BYTES + 1]
            if is_last and len(data) <= LARGEST_REPLY_BYTES:
                self.has_failed |= bool(_ENGINE_GAVE_UP.search(data))
                self._note_usage(_object(data) if self._counts_tokens else {})
            return part
        *events, self._unread = data.split(_END_OF_EVENT)
        kept = b"".join([self._read(event + _END_OF_EVENT) for event in events])
        if is_last or len(self._unread) > LARGEST_REPLY_BYTES:
            kept, self._last_chunk, self._unread = kept + self._last_chunk + self._unread, b"", b""
        return kept if self._hides_counts else part

    def _read(self, event: bytes) -> bytes:
        self.is_complete |= event.startswith(b"data: [DONE]")
        has_finished = bool(_FINISHED.search(event))
        self.has_failed |= bool(_ERROR.match(event) or (has_finished and _ENGINE_GAVE_UP.search(event)))
        held, self._last_chunk = self._last_chunk, b""
        if self._counts_tokens and _USAGE.search(event):
            self._note_usage(chunk := _object(event.partition(b"data:")[2]))
            if chunk.get("choices") == []:
                return _with_fingerprint(held, chunk.get("system_fingerprint"))
        if has_finished:
            self._last_chunk = event
            return held
        return held + event

    def _note_usage(self, reply: Body) -> None:
        """Anthropic's and the Responses API's events wrap the reply."""
        for holder in (reply, reply.get("message"), reply.get("response")):
            if isinstance(holder, dict) and isinstance(holder.get("usage"), dict):
                self._usage |= {key: value for key, value in holder["usage"].items() if value is not None}

    def counts(self, was_answered: bool) -> tuple[int | None, int | None, int | None]:
        """The tokens of the prompt, the thought, and the whole output. A broken reply's output is unknown."""
        usage = self._usage
        prompt = _count(usage, "prompt_tokens", "input_tokens")
        if prompt is not None:  # Anthropic's API counts cached tokens apart
            prompt += sum(_count(usage, f"cache_{kind}_input_tokens") or 0 for kind in ("read", "creation"))
        if not was_answered:
            return prompt, None, None
        details = usage.get("completion_tokens_details") or usage.get("output_tokens_details")
        return prompt, _count(details, "reasoning_tokens"), _count(usage, "completion_tokens", "output_tokens")


def _object(data: bytes) -> Body:
    try:
        found = json.loads(data)
    except (ValueError, RecursionError):
        return {}
    return found if isinstance(found, dict) else {}


def _count(holder: Any, *keys: str) -> int | None:
    return next((holder[key] for key in keys if isinstance(holder, dict) and type(holder.get(key)) is int), None)


def _with_fingerprint(event: bytes, fingerprint: object) -> bytes:
    """vLLM puts it on a stream's last chunk, which was the one with the counts."""
    if fingerprint is None or not (chunk := _object(event.removeprefix(b"data:"))):
        return event
    text = json.dumps(chunk | {"system_fingerprint": fingerprint}, ensure_ascii=False, separators=(",", ":"))
    return b"data: " + text.encode(errors="backslashreplace") + _END_OF_EVENT
