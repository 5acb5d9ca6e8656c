"""Asks Math-Verify, from any thread, in a process that starts on first use and ends with this one."""

import atexit
import json
import os
import signal
import subprocess
import sys
import threading
from contextlib import suppress
from functools import lru_cache

from tokenbudget.basics.errors import TokenBudgetError
from tokenbudget.grading import verify_worker


class _Verifier:
    def __init__(self) -> None:
        self.forget()

    def forget(self) -> None:
        self._lock = threading.Lock()
        self._process: subprocess.Popen[str] | None = None
        self._last_words = ""

    def ask(self, gold: str, answer: str | None) -> bool | None:
        with self._lock:
            for _ in range(2):  # something else may have ended an idle worker
                try:
                    if reply := self._exchange(json.dumps([gold, answer])):
                        return bool(json.loads(reply))
                except BaseException:  # or the next question would get this one's reply
                    self.stop()
                    raise
                status = self.stop()
                if status < 0 and status == -signal.SIGPROF:
                    return None
        raise TokenBudgetError(
            f"The math grader's process ended with status {status}, so nothing was graded. "
            f"It needs Linux or macOS, and the package math-verify. {self._last_words}"
        )

    def _exchange(self, question: str) -> str:
        if self._process is None:
            self._process = subprocess.Popen(
                [sys.executable, "-P", "-W", "ignore", verify_worker.__file__],  # -P: our numbers.py is not Python's
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=subprocess.STDOUT,
                text=True,
                errors="replace",
                env=os.environ | {"PYTHONHASHSEED": "0", "OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"},
            )
        assert self._process.stdin and self._process.stdout
        with suppress(BrokenPipeError):
            print(question, file=self._process.stdin, flush=True)
        for line in self._process.stdout:
            if line in ("true\n", "false\n"):
                return line
            self._last_words = line.strip()[:200]
        self._process.wait()
        return ""

    def stop(self) -> int:
        process, self._process = self._process, None
        if process is None:
            return 0
        with suppress(BrokenPipeError), process:
            process.kill()
        return process.wait()


_VERIFIER = _Verifier()
atexit.register(_VERIFIER.stop)
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_VERIFIER.forget)


@lru_cache(maxsize=4096)  # a sweep meets the same answer at many budgets
def equal(gold: str, answer: str) -> bool | None:
    """None if the comparison ran out of time or memory."""
    return _VERIFIER.ask(gold, answer)


@lru_cache(maxsize=4096)
def readable(gold: str) -> bool:
    return bool(_VERIFIER.ask(gold, None))
