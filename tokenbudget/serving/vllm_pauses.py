"""Whether vLLM is draining, paused or asleep. It then finishes the requests that it has, and takes no restart."""

import asyncio
import inspect
from collections.abc import Callable
from typing import Any

PAUSING = "shutdown", "pause_generation", "sleep", "checkpoint_prepare"
RESUMING = "resume_generation", "wake_up", "checkpoint_restore"


class Pauses:
    def __init__(self, restarts_under_way: set[asyncio.Task[None]]) -> None:
        self.is_paused, self._restarts = False, restarts_under_way
        self._calls_under_way = 0  # the core may still admit and run requests then

    @property
    def has_taken_hold(self) -> bool:
        return self.is_paused and not self._calls_under_way

    def note_that_the_engine_runs(self) -> None:
        """A request that came during the pause has a token, so another API process has ended the pause."""
        self.is_paused = self._calls_under_way > 0

    def watching(self, engine: Any) -> dict[str, Callable[..., Any]]:
        """What is to stand in for those of the engine's methods."""
        names = (name for name in (*PAUSING, *RESUMING) if hasattr(engine, name))
        return {name: self._watched(name, getattr(engine, name)) for name in names}

    def _watched(self, name: str, method: Callable[..., Any]) -> Callable[..., Any]:
        def at_once(*arguments: Any, **options: Any) -> Any:
            self.is_paused = name in PAUSING
            return method(*arguments, **options)

        async def pause(*arguments: Any, **options: Any) -> Any:
            was_paused, self.is_paused = self.is_paused, True
            self._calls_under_way += 1
            try:
                if self._restarts:  # they must reach the core first
                    await asyncio.wait(self._restarts)
                refusal = await method(*arguments, **options)
            except Exception:
                self.is_paused = was_paused
                raise
            finally:
                self._calls_under_way -= 1
            if isinstance(refusal, str):
                self.is_paused = was_paused
            return refusal

        async def resume(*arguments: Any, **options: Any) -> Any:
            is_awake = await method(*arguments, **options)
            self.is_paused = is_awake is False  # it may wake in parts
            return is_awake

        if not inspect.iscoroutinefunction(method):
            return at_once
        return pause if name in PAUSING else resume
