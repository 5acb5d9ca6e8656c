"""Multiple-choice answers: one letter."""

import re
from collections.abc import Callable, Sequence
from string import ascii_uppercase

from tokenbudget.grading.markup import TICKS, first_line, plain, skip
from tokenbudget.grading.reader import HEDGE, OPTION_LINE, OR_ELSE, REJECTED, Reader, Reading

_LEAD_IN = re.compile(
    r"(?:[\s*_\"'$]|(?:option|choice|letter|answer|therefore|clearly|probably|actually|indeed|still|most likely)\b)*",
    re.IGNORECASE,
)
_LETTER = re.compile(
    r"""[(\[{]\ ?([A-Za-z])\ ?[)\]}](?!-\w)  # (B), but not (R)-limonene
    | ([A-Z])(?![\w'’^]|-\w|\ ?=)\)?         # B, but not B-cell, B^2 or B = 4
    | ([a-z])(?=\)|[.\"']*$)                 # b, only on its own""",
    re.VERBOSE,
)
# "A" and "I" are words too: before another word they name an option only if that word goes on about it.
_PROSE = re.compile(r" (?!(?:is|or|and|which|because|since|as|seems|fits|matches)\b)[a-z]|[., ]?\d| [A-Z][a-z]+ is\b")
_SECOND = re.compile(
    rf"""[\s,(]*(?:(?:but|though|although)\ (?:it\ )?)?(?:{OR_ELSE}|(?:and(?:/or)?|[/&,])[\s,]*+(?:option\ |also\ )?)
    (?: \(([A-Z])\)(?!-) | ([A-Z])(?![\w'’-]|\ (?!or\b|and\b|are\b)[a-z]) )
    (?!\ (?:is|was)\ (?:wrong|not|incorrect))
    | ,?\ (?:but|and)\ \(?([A-Z])\)?\ is\ also\ (?:correct|right|possible)""",
    re.VERBOSE,
)
_SECOND_AFTER_TEXT = re.compile(r"[^.;]{0,80}? or (?:maybe |possibly |perhaps |option )*\(([A-Z])\)(?!-)")
_MENTION = re.compile(
    r"""\([A-Z]\)(?!-)
    | (?:(?<=[Oo]ption\ )|(?<=[Cc]hoice\ )) [A-Z]\b
    | (?:(?<=\bis\ )|(?<=\bit's\ )) [A-Z](?=\W*$|,?\ (?:because|since|as|which)\b)
    | (?<=\ ) [A-Z](?=\)\ |\.\ [a-z\d])""",
    re.VERBOSE,
)
_AFFIRMS_NEXT = re.compile(
    r"(?:\b(?:is|are|be|it's|to|by|called|matches)|:|^\W*(?:So|Thus|Therefore|Hence|Only),?) (?:option |choice )?$"
)
_OPENS_WITH_LETTER = re.compile(r"[\s$*]*(?:Option )?(?:[(\[][A-Za-z][)\]]|[A-Z][).:]|[A-Za-z][\s$*.]*$)")
_DOUBTS = re.compile(r"\b(?:is|seems) (?:wrong|incorrect|false|not)\b|\?")
_GOLD = re.compile(r"[(\[]?([A-Za-z])(?:[)\].:]?|[)\].:] .*)", re.DOTALL)
_EXPLAINS = re.compile(r"(?<=\w\w)\. (?=[A-Z])|,? (?:because|since)\b")
# "- **A. gravity** pulls things down" goes through the options, and picks none.
_HEADS_REMARK = re.compile(r"[-\s\d.#•]*\*\*(?:Option )?\(?[A-Z]\b[^*]*\*\*\W*\w")
_NAMES_NEXT = re.compile(r"\b(?:is|are|was|were|be|it's|called|by):? (?:indeed |the |an? |by )*[\"']?$")
_FORMULA = re.compile(r"[A-Z](?: ?[+*×<>^_]| ?\\[a-z]|(?: [A-Z])+$)")
_TICKED = re.compile(rf"[{TICKS}]|\bCorrect\W*$")


class Choice(Reader):
    # "B is correct". The cue is empty, so that the letter is what follows it.
    cues = re.compile(
        r"""(?P<claim>) (?: (?<![\w(]) (?=(?:[Oo]ption\ )?(?:\([A-Z]\)|[A-Z])\**
            \ (?:is|seems|would\ be)\ (?:the\ )?(?:correct|right|best|answer)\b(?!\ (?:to|only|if|in|about)\b))
        (?<!or\ )(?<!and\ )(?<!if\ )(?<!ption\ )
        | 选项(?=\ ?[A-Z]\ ?是?正确) )""",
        re.VERBOSE,
    )

    def __init__(self, options: Sequence[str] = ()) -> None:
        texts = [_folded(str(option)) for option in options]
        self._offered = dict(zip(ascii_uppercase, texts, strict=False))
        self._letters = {
            text: letter for text, letter in zip(texts, ascii_uppercase, strict=False) if texts.count(text) == 1
        }

    def gold(self, target: str) -> list[str]:
        """A letter on offer, perhaps with its option's text, or that text alone."""
        text = first_line(target)
        found = _GOLD.fullmatch(text)
        letter = found[1].upper() if found and found[1].upper() in (self._offered or ascii_uppercase) else None
        spelt_out = self._letters.get(_folded(target))
        right = (letter or spelt_out) if re.fullmatch(r"\W*[A-Z]\W*", text) else (spelt_out or letter)
        return [right] if right else []

    def whole(self, inside: str) -> Reading | None:
        """B + C is no choice, unless an option says so."""
        text = plain(inside).strip()
        is_formula = _FORMULA.match(text) and not self._named(text) and self._named(text[1:]) != text[0]
        return HEDGE if is_formula else self.leading(inside)

    def leading(self, text: str) -> Reading | None:
        whole = first_line(text)[:400]
        line = whole[skip(_LEAD_IN, whole) :]
        if re.match(r"(?i:either|both)\W+[A-Z]\b", line):
            return HEDGE
        found = _LETTER.match(line)
        rest = line[found.end() :] if found else ""
        is_word = found and found[0] in ("A", "I") and _PROSE.match(rest) and self._named(rest) != found[0]
        spelt_out = self._named(whole)
        if spelt_out and (not found or re.search(r"\w", rest)):
            return Reading(spelt_out, spelt_out)
        if not found or is_word or REJECTED.match(rest):
            return None
        letter = next(filter(None, found.groups())).upper()
        second = _SECOND.match(rest) or _SECOND_AFTER_TEXT.match(rest)
        if second and next(filter(None, second.groups())) != letter:
            return HEDGE
        return Reading(letter, letter)

    def bare(self, text: str) -> Reading | None:
        lines = [line for line in plain(text).splitlines() if line.strip()]
        if any(OPTION_LINE.match(line) for line in lines[1:]):
            options = filter(None, map(OPTION_LINE.match, text.replace("*", "").splitlines()))
            ticked = [option[1] for option in options if _TICKED.search(option.string)]
            return Reading(ticked[0], ticked[0]) if len(ticked) == 1 else None
        if lines and _OPENS_WITH_LETTER.match(lines[0]) and not _DOUBTS.search(lines[0]):
            return self.leading(text)
        spelt_out = self._letters.get(_folded(plain(text)))
        return Reading(spelt_out, spelt_out) if spelt_out else None

    def stated(self, sentence: str) -> Reading | None:
        if _HEADS_REMARK.match(sentence):
            return None
        bold = [reading for part in sentence.split("**")[1::2] if (reading := self.bare(part))]
        text = plain(sentence)
        mentions = list(_MENTION.finditer(text))
        if len(bold) == 1 and len(mentions) <= 1 and " or " not in " ".join(sentence.split("**")[::2]):
            return bold[0]
        affirmed = mentions and _AFFIRMS_NEXT.search(text[: mentions[0].start()])
        if affirmed and len({mention[0].strip("()") for mention in mentions}) == 1:
            return self.leading(text[mentions[0].start() :])
        return None

    def anywhere(self) -> tuple[Callable[[str], Reading | None], ...]:
        return self.stated, self._hinted

    def _hinted(self, sentence: str) -> Reading | None:
        """One option that a sentence names in passing: by its letter and its text, or by ending on its text."""
        text = _folded(plain(sentence))
        marked = {found.strip("()") for found in _MENTION.findall(" " + plain(sentence))}
        marked |= {line[1]} if (line := OPTION_LINE.match(sentence)) else set()
        named = [
            letter
            for option, letter in self._letters.items()
            if option and option in text and (marked == {letter} or (not marked and _ends_on(text, option)))
        ]
        is_alone = len(named) == 1 and " or " not in text.replace(self._offered[named[0]], "")
        return Reading(named[0], named[0]) if is_alone and not _HEADS_REMARK.match(sentence) else None

    def _named(self, text: str) -> str | None:
        """The letter of the option that `text`, or its first sentence, spells out."""
        return self._letters.get(_folded(text)) or self._letters.get(_folded(_EXPLAINS.split(text, maxsplit=1)[0]))


def _ends_on(sentence: str, option: str) -> bool:
    return sentence.endswith(option) and bool(_NAMES_NEXT.search(sentence.removesuffix(option)))


def _folded(text: str) -> str:
    return " ".join(text.casefold().split()).strip(" .\"'$")
