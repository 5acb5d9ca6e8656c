"""Chat completions from an OpenAI-compatible server, sent on a fixed schedule whatever the server does."""

import asyncio
import json
import math
import re
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import aiohttp

from tokenbudget.basics.errors import TokenBudgetError
from tokenbudget.planning.policy import MARKER_TOKENS

FAILURES_IN_A_ROW = 20


@dataclass(frozen=True)
class Outcome:
    """One of an answer, an error and a time-out."""

    latency_s: float | None = None
    content: str | None = None
    thinking_tokens: int | None = None  # where the server counts them
    over_budget: bool = False
    cut_off: bool = False
    error: str | None = None
    status: int | None = None
    timed_out: bool = False


class Client:
    def __init__(self, url: str, key: str | None, timeout_s: float) -> None:
        if not re.fullmatch(r"https?://[^\s/@?#]+(/[^\s?#]*)?", url):
            raise TokenBudgetError(
                "--url must look like http://host:8000, with no password; the key comes from the environment."
            )
        self.url = url.rstrip("/").removesuffix("/chat/completions").removesuffix("/v1") + "/v1"
        self._key, self._timeout_s = key, timeout_s
        self.lateness_s: list[float] = []  # of each send, behind its schedule

    async def __aenter__(self) -> "Client":
        self._http = aiohttp.ClientSession(
            headers={"Authorization": f"Bearer {self._key}"} if self._key else {},
            timeout=aiohttp.ClientTimeout(total=self._timeout_s, ceil_threshold=math.inf),
            # Uvicorn drops idle connections after 5 s, and a request that meets the drop would count as an error.
            connector=aiohttp.TCPConnector(limit=0, keepalive_timeout=2),
        )
        return self

    async def __aexit__(self, *error: object) -> None:
        await self._http.close()

    async def served_model(self) -> str:
        try:
            async with asyncio.timeout(30), self._http.get(f"{self.url}/models", allow_redirects=False) as response:
                response.raise_for_status()
                return str((await response.json(content_type=None))["data"][0]["id"])
        except (aiohttp.ClientError, TimeoutError, ValueError, LookupError, TypeError) as error:
            raise TokenBudgetError(
                f"Cannot list the models at {self.url} ({self._brief(error)}). Check that the server runs, and its key."
            ) from None

    async def send(self, body: dict[str, Any], due: float) -> Outcome:
        """Latency counts from `due`, so a late send is not hidden."""
        self.lateness_s.append(time.perf_counter() - due)
        try:
            async with self._http.post(f"{self.url}/chat/completions", json=body, allow_redirects=False) as response:
                text = await response.text(errors="replace")
            latency_s = time.perf_counter() - due
            if response.status != 200:
                return Outcome(error=f"HTTP {response.status}: {self._brief(text)}", status=response.status)
            return _read(json.loads(text), body["thinking_token_budget"], latency_s)
        except TimeoutError:
            return Outcome(timed_out=True)
        except (aiohttp.ClientError, ValueError, LookupError, TypeError, AttributeError) as error:
            return Outcome(error=f"{type(error).__name__}: {self._brief(error)}")

    async def stream(
        self, arrivals_s: Sequence[float], body: Callable[[int], dict[str, Any]], done: Callable[[], object]
    ) -> list[Outcome]:
        """One outcome for each request sent. Sending stops early only if the server does nothing but fail."""
        failures = 0

        async def one(index: int, due: float) -> Outcome:
            nonlocal failures
            outcome = await self.send(body(index), due)
            failures = failures + 1 if outcome.latency_s is None else 0
            done()
            return outcome

        start, sent = time.perf_counter(), []
        for index, arrival in enumerate(arrivals_s):
            await asyncio.sleep(start + arrival - time.perf_counter())
            if failures >= FAILURES_IN_A_ROW:
                break
            sent.append(asyncio.create_task(one(index, start + arrival)))
        return await asyncio.gather(*sent)

    def _brief(self, said: object) -> str:
        text = str(said).replace(self._key, "***") if self._key else str(said)
        return text.strip().partition("\n")[0][:200] or type(said).__name__


def _read(completion: dict[str, Any], budget: int, latency_s: float) -> Outcome:
    (choice,), usage = completion["choices"], completion.get("usage") or {}
    if choice.get("finish_reason") in ("error", "abort"):
        return Outcome(error=f"the server ended the request with {choice['finish_reason']!r}")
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
        over_budget = counted > budget + MARKER_TOKENS
    else:
        counted, written = None, len(content) + len(thought) * (thought not in content)
        estimate = (
            usage["completion_tokens"] * len(thought) / max(1, written)
            if "completion_tokens" in usage
            else len(thought) / 6
        )
        over_budget = estimate > 1.25 * budget + 2 * MARKER_TOKENS
    return Outcome(latency_s, content, counted, over_budget, cut_off)
