"""Where a thought ends and the reply begins, in each family's markers."""

import re

from tokenbudget.thinking.markers import KNOWN_MARKERS

# <think>, <seed:think>, <mm:think>, <ifm|think_fast>, <thinking>, and EXAONE Deep's <thought>.
_TAG = r"(?:\w{1,12}[:|])?(?:think[\w:]{0,20}|thought)>"
_PAIRS = ((f"<{_TAG}", f"</{_TAG}"), *(tuple(map(re.escape, markers.as_written)) for markers in KNOWN_MARKERS))
_OPENS, _CLOSES = (re.compile("|".join(side)) for side in zip(*_PAIRS, strict=True))
_SPECIAL_TOKEN = re.compile(
    r"""<\|(?:open|close)\|>\w{1,20}<\|sep\|> | <[|｜][\w▁:]{1,40}[|｜]> | \[\|\w{1,40}\|\]
    | <(?:turn\||seed:eos|eos|end_of_turn|/s|/?response)> | \[END\ FINAL\ RESPONSE\]""",
    re.VERBOSE,
)


def after_thought(response: str) -> str:
    """The last stretch that lies outside every thought and is not blank, without special tokens."""
    parts = _CLOSES.split(response.replace("<|begin_of_box|>", "\\boxed{").replace("<|end_of_box|>", "}"))  # GLM's box
    outside = (_SPECIAL_TOKEN.sub("", _OPENS.split(part, maxsplit=1)[0]) for part in reversed(parts[1:] or parts))
    return next((part for part in outside if part.strip()), "")
