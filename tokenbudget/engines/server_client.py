"""HTTP to a running vLLM server, on an event loop of its own so that streams flow while the caller works."""

import asyncio
import json
import os
import threading
import weakref
from collections.abc import AsyncIterator, Awaitable, Callable, Coroutine
from concurrent.futures import Future
from contextlib import asynccontextmanager
from typing import Any, TypeVar
from urllib.parse import urlsplit

import aiohttp

from tokenbudget.basics.errors import EngineError, TokenBudgetError
from tokenbudget.engines.connection import Connection, without_route

KEY_VARIABLE = "OPENAI_API_KEY"  # lm-eval's
LONGEST_PAUSE_S = 30
Result = TypeVar("Result")


class PassingError(Exception):
    """A failure that may be over on the next try."""


class ServerClient:
    def __init__(self, base_url: str, retries: int, timeout_s: float, verify: bool | str = True) -> None:
        self.root = server_root(base_url)
        self.failures = 0
        self._retries, self._timeout_s = retries, timeout_s
        self._loop = asyncio.new_event_loop()
        threading.Thread(target=self._loop.run_forever, daemon=True).start()
        self._connection = self.start(self._connect(timeout_s, verify)).result()
        weakref.finalize(self, _close, self._connection, self._loop)

    async def _connect(self, timeout_s: float, verify: bool | str) -> Connection:
        timeout = aiohttp.ClientTimeout(sock_connect=min(timeout_s, 30), sock_read=timeout_s)
        return Connection(self.root, os.environ.get(KEY_VARIABLE), timeout, verify)

    def start(self, work: Coroutine[Any, Any, Result]) -> Future[Result]:
        return asyncio.run_coroutine_threadsafe(work, self._loop)

    async def retried(self, attempt: Callable[[], Awaitable[Result]], retries: int | None = None) -> Result:
        retries, pauses = self._retries if retries is None else retries, 0
        while True:
            try:
                return await attempt()
            except PassingError as error:
                self.failures += 1
                if pauses == retries:
                    raise EngineError(
                        f"The server at {self.root} failed {pauses + 1} times in a row: {error}. Nothing was scored "
                        "for the questions in flight. Check that it is up, or raise max_retries in model_args; a "
                        "sweep resumes where it stopped."
                    ) from None
                await asyncio.sleep(min(LONGEST_PAUSE_S, 0.5 * 2**pauses))
                pauses += 1

    @asynccontextmanager
    async def response(self, route: str, body: dict[str, Any] | None = None) -> AsyncIterator[aiohttp.ClientResponse]:
        try:
            async with self._connection.request(route, body) as response:
                if response.status != 200:
                    raise self.failure(response.status, await response.text(errors="replace"), route)
                yield response
        except (aiohttp.ClientError, TimeoutError) as error:
            raise PassingError(self._connection.without_key(str(error) or "it timed out")) from None

    def failure(self, status: int, said: str, route: str) -> Exception:
        said = f"HTTP {status} from {route}: {' '.join(self._connection.without_key(said).split()):.300}"
        if status in (408, 429) or status >= 500:
            return PassingError(said)
        remedy = f" Put its key in {KEY_VARIABLE}." if status in (401, 403) else ""
        if "logit_bias" in said:
            remedy = " Speculative decoding cannot ban a token. Measure with as_served: true, which bans none."
        return TokenBudgetError(f"The server at {self.root} refused a request ({said}).{remedy}")

    def read(self, route: str, body: dict[str, Any] | None = None, retries: int | None = None) -> str:
        async def attempt() -> str:
            async with self.response(route, body) as response, asyncio.timeout(self._timeout_s):
                return await response.text(errors="replace")

        return self.start(self.retried(attempt, retries)).result()

    async def next_event(self, response: aiohttp.ClientResponse) -> bytes | None:
        """A stream's next line of JSON, or None at its end. Keep-alive comments do not put off the timeout."""
        async with asyncio.timeout(self._timeout_s):
            async for line in response.content:
                if not line.startswith(b"data:") or (data := line.removeprefix(b"data:").strip()) in (b"", b"[DONE]"):
                    continue
                try:
                    json.loads(data)
                except ValueError:
                    raise PassingError("a line of a reply was cut short") from None
                return data
        return None

    def parsed(self, text: str | bytes, key: str) -> list[dict[str, Any]]:
        """The list of objects under `key`."""
        try:
            reply = json.loads(text)
            if error := reply.get("error"):  # in a stream, whose status is already sent
                code = error.get("code") if isinstance(error, dict) else None
                raise self.failure(code if isinstance(code, int) else 500, str(error), "a stream")
            return [dict(each) for each in reply[key]]
        except TokenBudgetError:
            raise
        except (ValueError, LookupError, TypeError, AttributeError):
            raise TokenBudgetError(f"{self.root} does not answer as a vLLM server does. Check base_url.") from None


def server_root(base_url: object) -> str:
    """lm-eval takes the completions route; the server's root and /v1 will do too."""
    parts = urlsplit(str(base_url).strip())
    if parts.username or parts.password or parts.query:
        raise TokenBudgetError(f"base_url is stored with the results, so it may hold no key. Put it in {KEY_VARIABLE}.")
    if parts.scheme not in ("http", "https") or not parts.hostname or parts.path.endswith("/chat/completions"):
        raise TokenBudgetError(f"base_url is {base_url!r}; it must be like http://localhost:8000/v1/completions.")
    return f"{parts.scheme}://{parts.netloc}" + without_route(parts.path)


def _close(connection: Connection, loop: asyncio.AbstractEventLoop) -> None:
    closed = asyncio.run_coroutine_threadsafe(connection.close(), loop)
    closed.add_done_callback(lambda _: loop.call_soon_threadsafe(loop.stop))
    if threading.current_thread() is threading.main_thread():
        closed.result(5)
