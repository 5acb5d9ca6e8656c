"""A request's words and pairs of words, hashed. It reads a bounded part of any request, so it takes bounded time.

There are two kinds, which are weighed apart so that neither drowns the other: those of the question, and those of its
setting, which is the system prompt and the names of the tools.
"""

import re
import zlib
from collections.abc import Callable, Iterable
from itertools import chain, islice
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

Hashes = NDArray[np.int64]
# Chinese, Japanese, Thai and their neighbours put no space between words, so each of their characters counts as one.
_UNSPACED = "\u0e00-\u0eff\u1000-\u109f\u1780-\u17ff\u3040-\u30ff\u3400-\u9fff"
_WORD_OR_SIGN = re.compile(rf"[^\W\d_{_UNSPACED}]+|\d+|\S|\n")
_END_OF_STATEMENT = re.compile(r"[.。\n]")
QUESTION_ENDS, SETTING_ENDS = 300, 80  # characters that are read at each end of a text
LONGEST_SETTING, MOST_STATEMENTS = 12_000, 200  # that are read sentence by sentence
MOST_TURNS = 40  # that are looked through, at each end of a conversation, and likewise parts of a turn and tools
FURTHEST_QUESTION = 200  # turns from the end; before that only the first question is seen
LONGEST_FOLLOW_UP, MOST_FOLLOW_UPS = 20, 8  # the former in words and signs
_OF_A_TOOL = re.compile(r"\s{0,9}(<tool_(response|result)|Observation:)")  # some agents send results as the user
_PAIR, _OF_THE_SETTING = 1_000_003, 0x5BD1E995


class HashedWords(NamedTuple):
    question: Hashes
    setting: Hashes


def words_of(request: dict[str, Any], is_a_question: Callable[[Hashes], bool] = lambda words: False) -> HashedWords:
    """The body may be that of a chat, a response or Anthropic's messages, or be malformed in any way.

    A short turn such as "Is that so?" is taken for a follow-up and passed over, unless `is_a_question` holds for it.
    """
    turns = request.get("messages", request.get("input"))
    turns = [{"role": "user", "content": turns}] if isinstance(turns, str) else _listed(turns)
    instructions = [{"content": request.get("system") or request.get("instructions")}]
    instructions += _of_role(turns[:MOST_TURNS], "system", "developer")[:2]
    setting = "\n".join(
        [*map(_text, instructions), *map(_tool_name, _listed(request.get("tools"))[:MOST_TURNS])]
    ).strip()
    statements = _hashed(_END_OF_STATEMENT.split(setting[:LONGEST_SETTING], MOST_STATEMENTS) if setting else [])
    of_the_setting = np.concatenate([_words_and_pairs(_ends(setting, SETTING_ENDS)), statements]) ^ _OF_THE_SETTING
    return HashedWords(_question(turns, is_a_question), of_the_setting)


def _question(turns: list[Any], is_a_question: Callable[[Hashes], bool]) -> Hashes:
    """The last turn that asks something new. An agent may have taken many steps since."""
    users = chain(_of_role(reversed(turns[-FURTHEST_QUESTION:]), "user"), _of_role(turns[:MOST_TURNS], "user")[:1])
    texts, words = (text for turn in users if (text := _text(turn)) and not _OF_A_TOOL.match(text)), _hashed([])
    for text in islice(texts, MOST_FOLLOW_UPS + 1):
        words = _words_and_pairs(_ends(text, QUESTION_ENDS))
        if len(words) >= 2 * LONGEST_FOLLOW_UP or is_a_question(words):  # each word comes with a pair
            break
    return words


def _listed(value: Any) -> list[Any]:
    return value if isinstance(value, list) else []


def _of_role(turns: Iterable[Any], *roles: str) -> list[Any]:
    return [turn for turn in turns if isinstance(turn, dict) and turn.get("role") in roles]


def _text(turn: dict[str, Any]) -> str:
    content = turn.get("content")
    parts = [content] if isinstance(content, str) else _listed(content)[-MOST_TURNS:]
    texts = [text for part in parts if isinstance(text := part.get("text") if isinstance(part, dict) else part, str)]
    return "\n".join(_ends(text, LONGEST_SETTING // len(texts)) for text in texts)


def _tool_name(tool: Any) -> str:
    function = tool.get("function", tool) if isinstance(tool, dict) else None
    name = function.get("name") if isinstance(function, dict) else None
    return name[:64] if isinstance(name, str) else ""


def _ends(text: str, length: int) -> str:
    return text if len(text) <= 2 * length else f"{text[:length]}\n{text[-length:]}"


def _hashed(texts: list[str]) -> Hashes:
    as_bytes = "\0".join(texts).encode(errors="replace").split(b"\0") if texts else ()
    return np.array(list(map(zlib.crc32, as_bytes)), dtype=np.int64)


def _words_and_pairs(text: str) -> Hashes:
    words = _hashed(_WORD_OR_SIGN.findall(text.lower()))
    return np.concatenate([words, (words[:-1] * _PAIR + words[1:]) >> 7])


def weighted(hashes: Hashes, rarity: NDArray[np.float32]) -> tuple[Hashes, NDArray[np.float64]]:
    """The buckets that the hashes fall in, and their TF-IDF weights, scaled to a length of at most 1.

    Words that nearly all examples share have a rarity near 0. A text of such words alone is not scaled up.
    """
    buckets, counts = np.unique(hashes % len(rarity), return_counts=True)
    weights = (1 + np.log(counts)) * rarity[buckets]
    return buckets, weights / max(1.0, float(np.linalg.norm(weights)))
