"""Where a forced answer ends. A model that writes on from there is thinking outside its budget."""

import re
from collections.abc import Callable

HoldsAnswer = Callable[[str], bool]  # whether a response, with its forced prefix, states an answer so far
_BOX = re.compile(r"\\(?:boxed|fbox)\s*\{")
_BRACE = re.compile(r"\\.|[{}]")  # an escaped brace is text
_LIST_ITEM = re.compile(r"\s*(?:[-*•]|\d+[.)]) +\S+\s*")  # of one word; "4. Wait, no." is an answer


def answer_length(prefix: str, written: str, holds_answer: HoldsAnswer | None) -> int | None:
    """How many characters of `written` are the answer, or None if it is not over yet.

    It ends at the brace that closes the prefix's box, or else with the first line that holds an answer. Inside a box or
    a bracket, and after an item of a list, the answer may go on in the next line, unless that line is blank.
    """
    box_start = _open_box(prefix)
    box_end = None if box_start is None else _box_end(prefix + written, box_start)
    before_the_brace = written if box_end is None else written[: box_end - len(prefix)]
    length = 0
    for line in before_the_brace.split("\n")[:-1]:
        length += len(line)
        so_far = written[:length].rstrip()
        is_inside = box_start is not None or sum(map(so_far.count, "([{")) > sum(map(so_far.count, ")]}"))
        may_go_on = so_far.rstrip("*").endswith(":") or (line.strip() and (is_inside or _LIST_ITEM.fullmatch(line)))
        if so_far and not may_go_on and (holds_answer is None or holds_answer(prefix + so_far)):
            return len(so_far)
        length += 1
    return None if box_end is None else box_end - len(prefix)


def _open_box(prefix: str) -> int | None:
    """Where the content starts of a box that the prefix leaves open."""
    return next((box.end() for box in _BOX.finditer(prefix) if _box_end(prefix, box.end()) is None), None)


def _box_end(text: str, start: int) -> int | None:
    depth = 1
    for brace in _BRACE.finditer(text, start):
        depth += {"{": 1, "}": -1}.get(brace[0], 0)
        if depth == 0:
            return brace.end()
    return None
