"""The process in which Math-Verify runs: a JSON pair of gold and answer in, a line out.

Math-Verify's own time-out is an alarm, which works on the main thread only and cannot stop one huge multiplication.
Here the kernel ends the process instead. It counts processor time, so a busy machine changes no verdict.
"""

import json
import logging
import re
import signal
import sys
from contextlib import suppress
from dataclasses import replace
from functools import lru_cache
from typing import Any

CPU_SECONDS = 5
MEMORY_BYTES = 2**30
STALLED_SECONDS = 300


def answer_questions() -> None:
    import resource

    logging.disable()
    signal.pthread_sigmask(signal.SIG_SETMASK, [])
    for number in (signal.SIGPROF, signal.SIGALRM):
        signal.signal(number, signal.SIG_DFL)
    signal.alarm(STALLED_SECONDS)
    _judge("(x+1)^2", "x^2+2x+1")  # so that no answer pays for the imports
    _forbid_eval()
    with suppress(ValueError, OSError):  # macOS has no such limit, and a cluster may have set a lower one
        resource.setrlimit(resource.RLIMIT_DATA, (MEMORY_BYTES, MEMORY_BYTES))
    signal.alarm(0)
    for line in sys.stdin:
        signal.alarm(STALLED_SECONDS)
        signal.setitimer(signal.ITIMER_PROF, CPU_SECONDS)
        sys.settrace(_watch)
        verdict = _judge(*json.loads(line))
        sys.settrace(None)
        signal.setitimer(signal.ITIMER_PROF, 0)
        signal.alarm(0)
        print(json.dumps(verdict), flush=True)


def _give_up() -> None:
    """End as running out of time does. An exception would not do: Math-Verify reports each as "not equal"."""
    signal.raise_signal(signal.SIGPROF)


def _watch(frame: Any, event: str, raised: Any) -> Any:
    """Sees the exceptions that Math-Verify swallows."""
    if event == "exception" and issubclass(raised[0], (MemoryError, RecursionError)):
        _give_up()
    if event == "call" and not frame.f_globals.get("__name__", "").startswith("math_verify"):
        return None
    frame.f_trace_lines = False
    return _watch


def _forbid_eval() -> None:
    """SymPy evaluates as Python any string that reaches it. Only a lone numeral or name may, as it runs nothing."""
    from sympy.parsing import sympy_parser

    stock = sympy_parser.parse_expr

    def harmless_only(source: str, *arguments: Any, **options: Any) -> Any:
        if not re.fullmatch(r"[-+0-9./eE ]+|\w+", source):
            _give_up()
        return stock(source, *arguments, **options)

    sympy_parser.parse_expr = harmless_only


@lru_cache(maxsize=1024)
def _parsed(latex: str) -> list[Any]:
    from math_verify import LatexExtractionConfig, parse

    tidying = replace(LatexExtractionConfig().normalization_config, units=False)
    whole = [LatexExtractionConfig(boxed_match_priority=0, normalization_config=tidying)]
    return list(parse(f"\\boxed{{{latex}}}", whole, "no_fallback", "first_match", parsing_timeout=None))


def _judge(gold: str, answer: str | None) -> bool:
    """Whether the two are equal; with no answer, whether the gold one can be read."""
    from math_verify import verify

    if answer is None:
        return bool(_parsed(gold))
    # At its default of six places, 0.000067 would equal 0.0000672. So leading zeros do not count among them.
    small = re.findall(r"(?<!\d)0?\.((0*)\d+)", f"{gold} {answer}")
    places = max([6, *(min(len(digits), 6 + len(zeros)) for digits, zeros in small)])
    return bool(verify(_parsed(gold), _parsed(answer), places, allow_set_relation_comp=True, timeout_seconds=None))


if __name__ == "__main__":
    answer_questions()
