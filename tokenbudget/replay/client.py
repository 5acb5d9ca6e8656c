"""Chat completions from an OpenAI-compatible server, sent on a fixed schedule whatever the server does."""

import asyncio
import json
import math
import re
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any
from urllib.parse import quote

import aiohttp

from tokenbudget.basics.errors import TokenBudgetError
from tokenbudget.engines.connection import Connection, without_route
from tokenbudget.policies.policy import BUDGET, BUDGET_HEADER, CLOSED_BY_HEADER, MARKER_TOKENS, TASK_HEADER

FAILURES_IN_A_ROW = 20
LITELLM_PREFIX = "llm_provider-"  # that gateway puts it before each of the server's own headers


@dataclass(frozen=True)
class Call:
    body: dict[str, Any]
    task: str | None = None


@dataclass(frozen=True)
class Attempt:
    """How one request ended: in an answer, an error or a time-out."""

    latency_s: float | None = None
    content: str | None = None
    thinking_tokens: int | None = None  # where the server counts them
    over_budget: bool = False
    cut_off: bool = False
    error: str | None = None
    status: int | None = None
    timed_out: bool = False
    budget: int | None = None  # the one that the server named, or else the one that was sent
    thought: bool = False
    usage: dict[str, Any] | None = None
    cut_by_the_deadline: bool = False

    @property
    def is_empty(self) -> bool:
        """The server replied, and the reply holds no answer."""
        return self.content is not None and not self.content.strip()


class Client:
    def __init__(self, url: str, key: str | None, timeout_s: float) -> None:
        if not re.fullmatch(r"https?://[^\s/@?#]+(/[^\s?#]*)?", url):
            raise TokenBudgetError(
                "--url must look like http://host:8000, with no password; the key comes from the environment."
            )
        self.url = without_route(url) + "/v1"
        self._key, self._timeout_s = key, timeout_s
        self.model: str | None = None
        self.phrase_tokens = 0  # of a phrase that the server adds to a thought beyond its budget
        self.lateness_s: list[float] = []  # of each send, behind its schedule

    async def __aenter__(self) -> "Client":
        timeout = aiohttp.ClientTimeout(total=self._timeout_s, ceil_threshold=math.inf)
        self._connection = Connection(self.url.removesuffix("/v1"), self._key, timeout)
        return self

    async def __aexit__(self, *error: object) -> None:
        await self._connection.close()

    async def served_model(self) -> dict[str, Any]:
        try:
            async with asyncio.timeout(30), self._connection.request("/v1/models") as response:
                response.raise_for_status()
                first = (await response.json(content_type=None))["data"][0]
                return {"id": first["id"], "max_model_len": first.get("max_model_len")}
        except (aiohttp.ClientError, TimeoutError, ValueError, LookupError, TypeError) as error:
            raise TokenBudgetError(
                f"Cannot list the models at {self.url} ({self._brief(error)}). Check that the server runs, and its key."
            ) from None

    async def metrics(self) -> str:
        """Empty where the server shows none."""
        with suppress(aiohttp.ClientError, TimeoutError):
            async with asyncio.timeout(30), self._connection.request("/metrics") as response:
                return await response.text(errors="replace") if response.status == 200 else ""
        return ""

    async def send(self, call: Call, due: float) -> Attempt:
        """Latency counts from `due`, so a late send is not hidden."""
        self.lateness_s.append(time.perf_counter() - due)
        body = call.body | {"model": self.model}
        headers = {TASK_HEADER: quote(call.task)} if call.task else {}
        try:
            async with self._connection.request("/v1/chat/completions", body, headers) as response:
                text = await response.text(errors="replace")
            latency_s = time.perf_counter() - due
            if response.status != 200:
                return Attempt(error=f"HTTP {response.status}: {self._brief(text)}", status=response.status)
            named, closed_by = (
                response.headers.get(name) or response.headers.get(LITELLM_PREFIX + name)
                for name in (BUDGET_HEADER, CLOSED_BY_HEADER)
            )
            budget = None if (given := named or body.get(BUDGET)) is None else int(given)
            return _read(json.loads(text), budget, latency_s, self.phrase_tokens, closed_by == "deadline")
        except TimeoutError:
            return Attempt(timed_out=True)
        except (aiohttp.ClientError, ValueError, LookupError, TypeError, AttributeError) as error:
            return Attempt(error=f"{type(error).__name__}: {self._brief(error)}")

    async def stream(
        self, arrivals_s: Sequence[float], call: Callable[[int, int], Call], done: Callable[[], object]
    ) -> list[Attempt]:
        """One attempt for each request sent. Sending stops early only if the server does nothing but fail.

        `call` is given a request's number, and how many others are in flight.
        """
        failures = in_flight = 0

        async def one(index: int, due: float) -> Attempt:
            nonlocal failures, in_flight
            in_flight += 1
            attempt = await self.send(call(index, in_flight - 1), due)
            in_flight -= 1
            failures = failures + 1 if attempt.latency_s is None else 0
            done()
            return attempt

        start, sent = time.perf_counter(), []
        for index, arrival in enumerate(arrivals_s):
            await asyncio.sleep(start + arrival - time.perf_counter())
            if failures >= FAILURES_IN_A_ROW:
                break
            sent.append(asyncio.create_task(one(index, start + arrival)))
        return await asyncio.gather(*sent)

    def _brief(self, said: object) -> str:
        return self._connection.without_key(str(said)).strip().partition("\n")[0][:200] or type(said).__name__


def _read(
    completion: dict[str, Any], budget: int | None, latency_s: float, phrase_tokens: int, was_cut: bool
) -> Attempt:
    limit = math.inf if budget is None else budget + phrase_tokens
    (choice,), usage = completion["choices"], completion.get("usage") or {}
    if choice.get("finish_reason") in ("error", "abort"):
        return Attempt(error=f"the server ended the request with {choice['finish_reason']!r}")
    content = choice["message"].get("content") or ""
    if not isinstance(content, str):
        raise TypeError("the message's content is not text")
    thought = choice["message"].get("reasoning") or choice["message"].get("reasoning_content") or ""
    if not thought and "think>" in content:  # a server without a reasoning parser leaves the thought in the answer
        thought = content.partition("</think>")[0]
    counted = (usage.get("completion_tokens_details") or {}).get("reasoning_tokens")
    cut_off = choice.get("finish_reason") == "length"
    if not thought and cut_off and counted is None:  # where the template opens it, an unclosed thought has no marker
        thought = content
    if counted or (counted == 0 and not thought.strip()):
        over_budget = counted > limit + MARKER_TOKENS
        counted = max(0, counted - phrase_tokens) if was_cut else counted
        if budget is not None and not over_budget:  # the server counts the start of the close as thought
            counted = min(counted, budget)
    else:
        counted, written = None, len(content) + len(thought) * (thought not in content)
        estimate = (
            usage["completion_tokens"] * len(thought) / max(1, written)
            if "completion_tokens" in usage
            else len(thought) / 6
        )
        over_budget = estimate > 1.25 * limit + 2 * MARKER_TOKENS
    has_thought = bool(thought.replace("<think>", "").strip()) or (counted or 0) > MARKER_TOKENS
    return Attempt(
        latency_s,
        content,
        counted,
        over_budget,
        cut_off,
        budget=budget,
        thought=has_thought,
        usage=usage,
        cut_by_the_deadline=was_cut,
    )
