"""HTTP to a model server: one session, which follows no redirect and shows its key to nobody else."""

import re
import ssl
from contextlib import AbstractAsyncContextManager
from typing import Any

import aiohttp

_LONGEST_LINE_BYTES = 2**24  # the first event of a stream repeats the prompt's ids


class Connection:
    """It must be made and used on one running event loop."""

    def __init__(self, root: str, key: str | None, timeout: aiohttp.ClientTimeout, verify: bool | str = True) -> None:
        self.root, self._key = root, (key or "").strip()
        checks = ssl.create_default_context(cafile=verify) if isinstance(verify, str) else verify
        self._session = aiohttp.ClientSession(
            # Uvicorn drops idle connections after 5 s, and a request that meets the drop would count as an error.
            connector=aiohttp.TCPConnector(limit=0, ssl=checks, keepalive_timeout=2),
            headers={"Authorization": f"Bearer {self._key}"} if self._key else None,
            timeout=timeout,
            read_bufsize=_LONGEST_LINE_BYTES,
        )

    def request(
        self, route: str, body: dict[str, Any] | None = None, headers: dict[str, str] | None = None
    ) -> AbstractAsyncContextManager[aiohttp.ClientResponse]:
        """A POST if there is a body, and else a GET."""
        method = "GET" if body is None else "POST"
        return self._session.request(method, self.root + route, json=body, headers=headers, allow_redirects=False)

    def without_key(self, text: str) -> str:
        return text.replace(self._key, "***") if self._key else text

    async def close(self) -> None:
        await self._session.close()


def without_route(url: str) -> str:
    """A server's root, given that or one of its usual routes."""
    return re.sub(r"(/v1(/(chat/)?completions)?)?/*$", "", url, count=1)
