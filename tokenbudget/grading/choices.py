"""Multiple-choice answers: one letter."""

import re
from collections.abc import Sequence
from string import ascii_uppercase

from tokenbudget.grading.commitments import HEDGE, Reader, Reading
from tokenbudget.grading.markup import first_line, plain

_LEAD_IN = re.compile(
    r"(?i)(?:[\s*_\"'$]|(?:option|choice|letter|answer|therefore|clearly|probably|actually|indeed|still|most likely)\b)*"
)
_LETTER = re.compile(r"[(\[{] ?([A-Za-z]) ?[)\]}](?!-\w)|([A-Z])(?![\w'’]|-\w)\)?|([a-z])(?=\)|[.\"']*$)")
# "A" and "I" are words too: before another word they name an option only if that word goes on about it.
_PROSE = re.compile(r" (?!(?:is|or|and|because|since|as|seems|fits|matches)\b)[a-z]|[.,]? ?\d")
_SECOND = re.compile(
    r"[\s,(]*(?:or|and|/|&|,|but)[\s,]*(?:(?:maybe|possibly|perhaps|option|also|it|could|might|be) )*"
    r"(?:\(([A-Z])\)(?!-)|([A-Z])(?![\w'’-]| (?!or\b|and\b|are\b)[a-z]))(?! (?:is|was) (?:wrong|not|incorrect))"
)
_SECOND_AFTER_TEXT = re.compile(r"[^.;]{0,80}? or (?:maybe |possibly |perhaps |option )*\(([A-Z])\)(?!-)")
_MENTION = re.compile(
    r"\([A-Z]\)(?!-)|(?<=[Oo]ption )[A-Z]\b|(?<=[Cc]hoice )[A-Z]\b|(?<=\bis )[A-Z](?=\W*$)|(?<=\bit's )[A-Z](?=\W*$)"
)
_PRAISED = r"\b(?:is|seems|would be) (?:the )?(?:correct|right|best)\b(?! to)"


class Choice(Reader):
    cues = re.compile(
        rf"(?P<claim>)(?<![\w(])(?<!or )(?<!nor )(?<!and )(?<!if )(?<!ption )(?=(?:[Oo]ption )?(?:\([A-Z]\)|[A-Z])\**[ ]{_PRAISED})"
    )

    def __init__(self, options: Sequence[str] = ()) -> None:
        texts = [_folded(option) for option in options]
        self._letters = {
            text: letter for text, letter in zip(texts, ascii_uppercase, strict=False) if texts.count(text) == 1
        }

    def leading(self, text: str) -> Reading | None:
        whole = first_line(text)[:400]
        line = _LEAD_IN.sub("", whole, count=1)
        if re.match(r"(?i:either|both)\W+[A-Z]\b", line):
            return HEDGE
        found = _LETTER.match(line)
        rest = line[found.end() :] if found else ""
        is_word = found and found[0] in ("A", "I") and _PROSE.match(rest)
        spelt_out = self._letters.get(_folded(whole))
        if spelt_out and (not found or re.search(r"\w", rest)):
            return Reading(spelt_out, spelt_out)
        if not found or is_word:
            return None
        letter = next(filter(None, found.groups())).upper()
        second = _SECOND.match(rest) or _SECOND_AFTER_TEXT.match(rest)
        if second and next(filter(None, second.groups())) != letter:
            return HEDGE
        return Reading(letter, letter)

    def bare(self, text: str) -> Reading | None:
        lines = [line for line in plain(text).splitlines() if line.strip()]
        opens_with_letter = lines and re.match(
            r"[\s$*]*(?:Option )?(?:[(\[][A-Za-z][)\]]|[A-Z][).:]|[A-Za-z][\s$*.]*$)", lines[0]
        )
        lists_options = any(re.match(r"\W*[A-Z][).:] ", line) for line in lines[1:])
        rejects = lines and re.search(r"\b(?:is|seems) (?:wrong|incorrect|false|not)\b|\?", lines[0])
        if opens_with_letter and not lists_options and not rejects:
            return self.leading(text)
        spelt_out = self._letters.get(_folded(plain(text)))
        return Reading(spelt_out, spelt_out) if spelt_out else None

    def stated(self, sentence: str) -> Reading | None:
        bold = [reading for part in sentence.split("**")[1::2] if (reading := self.bare(part))]
        text = plain(sentence)
        mentions = list(_MENTION.finditer(text))
        if len(bold) == 1 and len(mentions) <= 1 and " or " not in text:
            return bold[0]
        affirmed = mentions and re.search(
            r"(?:\b(?:is|be|it's|to|matches)|:|^\W*(?:So|Thus|Therefore|Hence),?) (?:option |choice )?$",
            text[: mentions[0].start()],
        )
        if affirmed and len({mention[0].strip("()") for mention in mentions}) == 1:
            return self.leading(text[mentions[0].start() :])
        return None


def _folded(text: str) -> str:
    return " ".join(text.casefold().split()).strip(" .\"'$")
