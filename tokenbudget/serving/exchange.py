"""One request's way through the server: the ASGI messages both ways, and how it ended."""

import time
from collections.abc import Callable
from urllib.parse import quote

from tokenbudget.policies.policy import BUDGET_HEADER, CLOSED_BY_HEADER, GUESS_HEADER, TASK_HEADER
from tokenbudget.serving import metrics
from tokenbudget.serving.asgi import App, Message, Receive, Send
from tokenbudget.serving.replies import ReplyReader, with_notes
from tokenbudget.serving.served_request import ServedRequest

FALLBACK = "(fallback)"
NOTE_HEADERS = {"thought_closed_by": CLOSED_BY_HEADER, "no_deadline": "X-No-Deadline"}
CLIENT_LEFT, SERVER_FAILED = 499, 500
SLOW_READER_SHARE = 0.25  # of a request's latency, spent waiting for its client to read


class Exchange:
    """Calls `on_end` once, whatever happens, and before the client can send its next request."""

    def __init__(self, request: ServedRequest, counts_tokens: bool, on_end: Callable[["Exchange"], None]) -> None:
        self.request, self._thoughts, self._on_end = request, request.thoughts, on_end
        self._reader = ReplyReader(counts_tokens, request.hides_counts)
        self.arrival_s, self._began_s = time.time(), time.monotonic()
        self._has_ended = self._client_left = False
        self.status, self.latency_s, self._sending_s = SERVER_FAILED, 0.0, 0.0

    async def run(self, app: App, scope: Message, receive: Receive, send: Send) -> None:
        body = self.request.body
        headers = [pair for pair in scope["headers"] if pair[0] not in (b"content-length", b"transfer-encoding")]
        self._unread: list[Message] = [{"type": "http.request", "body": body, "more_body": False}]
        self._receive, self._send = receive, send
        try:
            scope = {**scope, "headers": [*headers, (b"content-length", b"%d" % len(body))]}
            await app(scope, self._receive_again, self._send_on)
        except BaseException as error:
            self._client_left |= not isinstance(error, Exception)  # it was cancelled
            raise
        finally:
            self._end()

    async def _receive_again(self) -> Message:
        message = self._unread.pop() if self._unread else await self._receive()
        self._client_left |= message["type"] == "http.disconnect" and not self._reader.is_complete
        return message

    async def _send_on(self, message: Message) -> None:
        if message["type"] == "http.response.start":
            self.status = message["status"]
            self._reader.is_stream = any(b"text/event-stream" in value for _, value in message.get("headers", ()))
            message = _announced(message, self.request) if self.is_ok else message
            if self.is_ok and self._thoughts and not self._reader.is_stream:
                message = _with_headers(
                    message, {NOTE_HEADERS[key]: text for key, text in self._thoughts.notes().items()}
                )
        elif message["type"] == "http.response.body":
            part, is_last = message.get("body", b""), not message.get("more_body")
            noted = with_notes(part, self._thoughts.notes) if self._thoughts and self._reader.is_stream else part
            if (kept := self._reader.passed_on(noted, is_last)) is not part:
                message = {**message, "body": kept}
            if is_last:
                self._end()
        before_s = time.monotonic()
        try:
            await self._send(message)
        except OSError:
            self._client_left = True
            raise
        self._sending_s += time.monotonic() - before_s

    def _end(self) -> None:
        if self._has_ended:
            return
        self._has_ended, self.latency_s = True, time.monotonic() - self._began_s
        if self._client_left:
            self.status = CLIENT_LEFT
        elif self.is_ok and (self._reader.has_failed or not self._reader.is_complete):
            self.status = SERVER_FAILED  # a stream says 200 before it knows
        self._on_end(self)

    @property
    def is_ok(self) -> bool:
        """A redirect is no answer: its client sends the request again."""
        return self.status < 300

    @property
    def has_left(self) -> bool:
        return self.status == CLIENT_LEFT

    @property
    def was_read_slowly(self) -> bool:
        """Then its latency is its client's doing, and says nothing of the server."""
        return self._sending_s > SLOW_READER_SHARE * self.latency_s

    def counts(self) -> tuple[int | None, int | None, int | None]:
        """The tokens of the prompt, the thought, and the whole output."""
        return self._reader.counts(was_answered=self.is_ok)


def _announced(start: Message, request: ServedRequest) -> Message:
    """The start of a reply, with the budget among its headers. It is counted only now that vLLM has accepted it."""
    if request.why_no_budget:
        metrics.UNBUDGETED.labels(request.why_no_budget).inc()
    if request.budget is None:
        return start
    task = request.task or FALLBACK
    metrics.REQUESTS.labels(task).inc()
    metrics.BUDGET_TOKENS.labels(task).observe(request.budget)
    named = {BUDGET_HEADER: str(request.budget), TASK_HEADER: quote(task, safe="()")}
    if request.is_guessed:
        metrics.GUESSED.labels(task).inc()
        named[GUESS_HEADER] = "true"
    return _with_headers(start, named)


def _with_headers(start: Message, named: dict[str, str]) -> Message:
    added = [(name.lower().encode(), value.encode()) for name, value in named.items()]
    return {**start, "headers": [*start.get("headers", ()), *added]}
