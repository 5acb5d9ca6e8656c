"""The places where a response states its answer. The last one decides, unless it only explains an earlier one.

One pass finds the cues; only a bounded stretch after the last few is read, so time stays linear.
"""

import re
from collections import deque
from collections.abc import Callable, Iterator

from tokenbudget.grading.reader import HEDGE, OPTION_LINE, Reader, Reading

STRETCH = 4000
CUES_READ = 64

_SECOND_THOUGHT = r"\b(?:wait|actually|oops|sorry|correction|on\ second\ thought)\b"
# A box or a label gives an answer outright. A claim is prose, and may be a mere step of an explanation.
_CUES = re.compile(
    rf"""
      (?P<box>\\(?:boxed|fbox|framebox)\s{{0,3}}\{{)
    | (?P<label>
          \b(?<!the\ )answer["*_\s]{{0,4}}[:：=](?!=) | <answer> | \[answer\]
        | (?:答案|答え|정답|\b(?:antwort|réponse|respuesta|resposta|risposta|ответ))[*\ ]{{0,4}}[:：]
        | ^\#{{4}}(?=[ ]?[-$\d][\d,.]{{0,30}}[ ]{{0,3}}$)
        | ^[\#*\ ]{{0,8}}(?:final\ )?answer[*\ ]{{0,4}}$
        | \b(?:correct|best|final)\ (?:option|choice)[*\s]{{0,4}}: )
    | (?P<claim>
          \b(?: answer(?:\ to\ (?:the|this|your)\ (?:question|problem))?
              | (?:correct|best|right|final)\ (?:option|choice) | correct\ (?:total|value|result|number) )
          [*_]{{0,2}}\ (?:is|would\ be|should\ be|must\ be|will\ be)\b
        | (?:答案|正确选项)(?:应该|应|就)?[是为為][:：]? | 答えは | 정답은 | (?:故|所以|应)选择?
        | \bthe\ answer[*_\s]{{0,4}}[:：=](?!=)
        | \bI(?:'ll|\ will|\ would|'d)?\ (?:choose|pick|select|go\ with)\b | \bI(?:\ would|'d)\ say\b )
    | (?P<correction>
          {_SECOND_THOUGHT}
          (?: (?:(?!{_SECOND_THOUGHT}).){{0,80}}?
              \b(?:it(?:'s|’s|\ is)|(?:total|result)\ is|should\ be|I\ meant?|make\ that)\b
            | [,:!\ ]{{1,3}}(?:no[,:!\ ]{{1,3}})?(?=\S{{1,16}}\s{{0,4}}\Z) ) )
    """,
    re.IGNORECASE | re.VERBOSE | re.MULTILINE,
)
# What, just before a cue, shows that the answer after it is not the model's own.
_DISOWNED = re.compile(
    r"""(?: \b(?:if|whether|suppose|assume|assuming|unless|doubt|not\ sure|unlikely|tempting\ to\ \w+)
          | (?:not|n't|might|may)\ (?:think|say|believe|conclude) )
        (?:\ that)?(?:\ the|\ my)?(?:\ final|\ correct)?\ ?$
    | \b(?:wrong|incorrect|previous|earlier|initial|original|tempting|naive|that|this|second|next|least\ likely)
        (?:[ -]best)?[ -]?$""",
    re.IGNORECASE | re.VERBOSE,
)
_SUPPOSES = re.compile(r"\b(?:if|without|had|otherwise)\b", re.IGNORECASE)
_REVISES = re.compile(
    r"\b(?:wait|actually|oops|sorry|hmm|correction|mistake|misread|second thought|re-?(?:check|comp|calc|consid))",
    re.IGNORECASE,
)
_TAKES_BACK = re.compile(
    r"\b(?:I (?:slipped|mis(?:read|counted|calculated)|was wrong|made an? (?:mistake|error|slip))"
    r"|my mistake|scratch that)\b",
    re.IGNORECASE,
)
# Weaker signs of that, which count only if a new answer is then begun and never given.
_HESITATES = re.compile(
    r"(?:[.!\n}]\s*)(?:wait|oops|actually|hmm|sorry|no,|correction"
    r"|that(?: is|['’]s| was) (?:wrong|incorrect|not right))",
    re.IGNORECASE,
)
_SETTLES = re.compile(r"\b(?:final|correct) (?:answer|option|choice|total|value|result|number)\b", re.IGNORECASE)
_REASON = re.compile(r"\n|\.\s|,? (?:because|since|not|instead|rather)\b|, (?:as|so)\b")
_ALTERNATIVE = re.compile(r"[\W_]*(?:or|and)\b(?:[\W_]|maybe|possibly|perhaps|else)*|[\s$]*[,/][\s$]*", re.IGNORECASE)
_OR = re.compile(r"[\s$*)\]\\,(]*or\b(?: maybe| possibly| perhaps)?")
# Matched from the cue on: it must come straight after the answer, or "that" could be anything.
_RETRACTION = re.compile(
    r"""\s*+[^\n.]{0,40}?[\s.,]*+ (?:\b(?:wait|oops|no|hmm|actually|sorry|but)\W{1,4})*+
    \b(?: I\ made\ an?\ (?:mistake|error|slip)
        | (?:that|this|which)(?:\ answer)?(?:\ is|['’]s|\ was)\ (?:wrong|incorrect|not\ (?:right|correct))(?=[.!]|$) )
    """,
    re.IGNORECASE | re.VERBOSE,
)
# A sentence is still at work if the speaker announces a step, or if it opens with words that lead into one. Elsewhere
# the same words belong to the story: "I will finish first", "she will need 7 boxes", "next month there are 31".
_SPEAKER = r"""\b(?:we|I)(?:['’](?:ll|d|m|re|ve))?
    (?:\ (?: will|would|shall|should|must|can|could|am|are|was|were|have|been|going|want|to
           | now|also|still|then|just|therefore|thus|hence|[a-z]{3,12}ly ))*"""
_WORKING = r"""need\ (?: to\b(?!\ (?:buy|pay|save|order|sell|earn|spend|bring|bake|hire|rent|wait|walk|drive)\b)
                  | the | more | a\b(?!\ (?:total|minimum|maximum|further)) )
    | (?:first|next)(?!\ (?:with|in|at|place)\b) | try\w* | given | start\w* | begin\w* | consider | suppose
    | (?:add|subtract|multiply|divide|find|compute|calculate|count|convert|solve)\b[a-z\ ]{0,16}?\ (?:first|next)"""
_PLANS_A_SUM = r"""\b(?:we|I)(?:['’]ll|\ will|\ shall)(?:\ (?:now|then|also))?
    \ (?: (?:multiply|divide)(?:\ \S+){0,6}\ by | subtract
        | add\ \S+\ to\ (?:it|that|this|the\ (?:total|sum|result)) )\b
    (?!.{0,200}(?: = | \b(?:get|giv|obtain|leav|mak|yield) | \b(?:is|are|be|total\ of|result\w*\ in):?\ \W{0,3}\d
                 | \b(?:so|thus|hence|therefore)\b\D{1,80}\d ))"""
_LEADS_INTO_WORK = r"""need\ (?:to|a|the|more) | try | given | consider | suppose
    | (?:start|begin)\w*\ (?:with|by|from|at)
    | (?:first|next) (?=[,:]|\ (?:we|I|you|add|subtract|multiply|divide|find|compute|calculate|count|convert|work)\b)"""
_UNSETTLED = re.compile(
    rf"""^\W*(?:(?:so|now|then|therefore|thus),?\ )? (?:{_LEADS_INTO_WORK})\b
    | {_SPEAKER}\ (?:{_WORKING})\b | {_PLANS_A_SUM}
    | (?:^\W*|\b(?:first|second|next|last|final|this|that|in)\ )step\b
    | (?:^|[,;.]|\bbut\b)\W{{0,4}}wait\b(?!\ time)
    | (?:^\W*|\b(?:is|are|was|seems|be|looks)\ (?:\w+ly\ )?|['’]s\ )(?:wrong|incorrect)\b
    | \b(?:wrong|incorrect)\ (?:answer|option|choice)\b
    | \b(?: let(?:'s|\ me|\ us) | (?:the|this)\ (?:question|problem)(?!\ is\b)
          | if | whether | unsure | maybe | perhaps | might | could\ be | either | hmm
          | unable | eliminate | least\ likely | unlikely | tempting )\b
    | (?:\bnot|n['’]t)\ (?:right|correct|sure|certain|enough|possible|(?:the|an?|my)\ (?:\w+\ )?answer)\b
    | \\not\b | \?""",
    re.IGNORECASE | re.VERBOSE,
)
# What a "not" denies: its subject's last word and the rest of its clause. In "those who did not pass are 5", that
# clause ends at the next verb.
_NOT = r"(?:\w+\ not|\w+n['’]t|cannot|(?:is\ |was\ )?never)\b(?!\ (?:deductively\ )?(?:valid|plausible))"
_DENIED = re.compile(
    rf"""\b(?:who|that|which)\ {_NOT} [^,;:]{{0,80}}? (?=\ (?:is|are|was|were)\b)
    | (?: (?<!\S)(?:\S{{1,40}}\ )?(?<!,\ ){_NOT} | \bnot\b(?!\ (?:deductively\ )?(?:valid|plausible)) )
      (?:(?![,;]\ (?:so|but|it)\b).)*""",
    re.IGNORECASE | re.VERBOSE,
)
_PREMISE = re.compile(r"^Given [^.]{1,200}?, (?=(?:the|he|she|they|it|there|[A-Z][a-z]+)\b)")
_SIGN_OFF = re.compile(r"(?:Let me know|(?:I h|H)ope th(?:is|at) helps|Feel free to)[^\n]{0,100}\Z")
# No sentence ends within "**B. Friction**".
_SENTENCE_END = re.compile(r"(?m)(?<=[.!?])(?<!\*\*[A-Z]\.)(?<!^[A-Z]\.)\s+(?=[A-Z]|\*\*[A-Z])|\n")
_BOLD = re.compile(r"\*\*[^*\n]+\*\*")
_CONCLUDES = re.compile(r"\W*(?:so|therefore|thus|hence|in total|altogether|in conclusion)\b", re.IGNORECASE)
_ENDS_IN_BOLD = re.compile(
    r"[\s*]{0,8}\d[\d,.]{0,20}(?: [a-z]+){2,12} \*\*[^*\n]{1,40}\*\*[a-z, ]{0,40}(?:\.(?=\s|\Z)|(?=\n|\Z))"
)
_BOLD_WORD = re.compile(r"\*\*[^\s*]+\*\*\s*")
_EXPLANATION = re.compile(r"[*#\s]*(?:Explanation|Reason)")
_PROSE = re.compile(r"[A-Z][a-z]{0,15},? [A-Za-z'’]{1,20} [a-z]")
_DISPLAY_MATHS = re.compile(r"(?:(?<!\s)\s++)?(\$\$|\\\[|\\\])\s*")  # the look-behind keeps a run of blanks linear


def committed(text: str, reader: Reader) -> Reading | None:
    text = _SIGN_OFF.sub("", _untagged(text.strip())).strip()
    last: Reading | None = None
    read_to, box_end, outright = 0, None, False
    for cue in _last_cues(text, reader):
        if cue.start() < read_to or (cue.lastgroup == "correction" and last is None):
            continue
        stretch = _after(cue, text)
        if cue.lastgroup == "box":
            inside = reader.unbox(stretch)
            beside = box_end is not None and _ALTERNATIVE.fullmatch(text[box_end : cue.start()][:80])
            box_end = cue.end() + len(inside) + 1
            reading = _boxed(inside, text[box_end : box_end + 80], reader)
            if beside and reading and last and last.value != reading.value:
                reading = reader.together(last, reading)
        else:
            disowned = _DISOWNED.search(text[max(0, cue.start() - 40) : cue.start()])
            reading = None if disowned else _cued(cue, stretch, reader)
        if reading is None:
            is_empty = not re.search(r"\w", inside if cue.lastgroup == "box" else stretch)
            if last and is_empty and _HESITATES.search(text[max(read_to, cue.end() - STRETCH) : cue.end()]):
                last, read_to = HEDGE, cue.end()
            continue
        if last and last.text:
            since = text[max(read_to, cue.end() - STRETCH) : cue.end()]
            # The token limit can cut a repeat of the answer short: 42, and then "Answer: 4".
            tail = stretch.removeprefix(" \\boxed{").lstrip(" *")
            if tail == reading.text and last.text.startswith(tail) and not _REVISES.search(since):
                continue
            if _in_passing(cue, since, stretch, reader, outright):
                continue
        last, read_to = reading, cue.end() + reading.length
        outright = outright or (cue.re is _CUES and cue.lastgroup in ("box", "label"))
    if last is None:
        return _uncued(text, reader)
    after = text[read_to : read_to + STRETCH]
    if retraction := _RETRACTION.match(after[:200]) or _TAKES_BACK.search(after):
        return _concluded(text[read_to + retraction.end() :][-STRETCH:], reader, first=False) or HEDGE
    return last


def _untagged(text: str) -> str:
    """Tags around the whole reply say nothing of where in it the answer is."""
    inside = text[len("<answer>") :].removesuffix("</answer>").strip()
    return inside if text.startswith("<answer>") and "answer>" not in inside else text


def _after(cue: re.Match[str], text: str) -> str:
    """In "**Answer:** It is **9**", the first stars after the cue only close the label's own bold."""
    stretch = text[cue.end() : cue.end() + STRETCH]
    line_so_far = text[max(0, cue.start() - 200) : cue.end()].rpartition("\n")[2]
    return "  " + stretch[2:] if stretch.startswith("**") and line_so_far.count("**") % 2 else stretch


def _boxed(inside: str, after: str, reader: Reader) -> Reading | None:
    reading = reader.whole(inside) or _settled(inside, reader.stated)
    joint = _OR.match(after)
    offered = reader.leading(after[joint.end() :]) if joint and "boxed" not in after else None
    return reader.together(reading, offered) if reading and offered and offered.value != reading.value else reading


def _cued(cue: re.Match[str], stretch: str, reader: Reader) -> Reading | None:
    if cue.lastgroup == "correction" and cue[0].endswith("s"):
        # "Actually, it is 7 per box" explains; only an answer on its own corrects.
        return _alone(stretch, reader)
    reading = _in_bold(stretch, reader) or reader.leading(stretch)
    if reading is None and (cue.lastgroup == "label" or cue[0].endswith(":")):
        return _concluded(stretch, reader, first=True) or _agreed(stretch, reader) or _opening_in_bold(stretch, reader)
    return reading


def _opening_in_bold(stretch: str, reader: Reader) -> Reading | None:
    """After a label, a first sentence with a part in bold gives the answer, whatever explanation follows."""
    sentence, *rest = _SENTENCE_END.split(stretch.strip(), maxsplit=1)
    is_an_answer = sentence.endswith(".") and _BOLD.search(sentence) and not _REVISES.search("".join(rest))
    return _settled(sentence, reader.stated) if is_an_answer else None


def _in_bold(stretch: str, reader: Reader) -> Reading | None:
    """In "2 boxes cost **$18**." the answer is not what the sentence starts with."""
    sentence = _ENDS_IN_BOLD.match(stretch)
    return _settled(sentence[0].strip(), reader.stated) if sentence else None


def _alone(stretch: str, reader: Reader) -> Reading | None:
    """The answer, if nothing but a reason follows it in its sentence."""
    return reader.bare(_REASON.split(stretch, maxsplit=1)[0])


def _in_passing(cue: re.Match[str], since: str, stretch: str, reader: Reader, outright: bool) -> bool:
    """Whether `cue` leaves an earlier answer standing. `since` runs from that answer to the end of the cue."""
    sentence = _SENTENCE_END.split(since)[-1][-200:]
    supposed = _SUPPOSES.search(sentence)
    if supposed and " would " in sentence[supposed.end() :]:
        return True
    if not outright or cue.lastgroup != "claim" or _REVISES.search(since) or _SETTLES.search(sentence):
        return False
    if "answer" not in cue[0].lower():  # "pop() returns 3"
        return not _CONCLUDES.match(sentence)
    alone = _alone(stretch, reader)
    return bool(supposed) or alone is None or alone.value is None


def _last_cues(text: str, reader: Reader) -> list[re.Match[str]]:
    found = [
        *deque(_CUES.finditer(text), CUES_READ),
        *deque(reader.cues.finditer(text) if reader.cues else (), CUES_READ),
    ]
    return sorted(found, key=lambda cue: cue.start())


def _uncued(text: str, reader: Reader) -> Reading | None:
    if len(text) <= STRETCH and (reading := reader.bare(text)):
        return reading
    ending = text[-STRETCH:]
    for candidate in _standing_alone(ending):
        if reading := reader.bare(candidate):
            return reading
    opening, gap, rest = text[:STRETCH].partition("\n\n")
    # An answer in bold, or one followed by "Explanation", is not a heading or the first line of the working.
    explained = gap and (_BOLD_WORD.fullmatch(opening) or _EXPLANATION.match(rest)) and not _REVISES.search(rest)
    opened = reader.bare(opening) if explained else None
    concluded = _concluded(ending, reader, first=False) or _agreed(ending, reader)
    return (concluded or opened) if _CONCLUDES.match(_SENTENCE_END.split(ending)[-1]) else (opened or concluded)


def _standing_alone(text: str) -> Iterator[str]:
    fences = text.split("```")
    if len(fences) >= 3 and not fences[-1].strip():
        yield f"```{fences[-2]}```"
    lines = [line for line in text.splitlines() if re.search(r"[^\s$\\\[\]]|\[\]", line)]
    # The last of a list of options is not a choice among them.
    if lines and not all(OPTION_LINE.match(line) for line in lines[-2:]):
        yield lines[-1]


def _concluded(text: str, reader: Reader, first: bool) -> Reading | None:
    """What the last sentence states; with `first`, the first one unless the last draws a conclusion."""
    sentences = [part for part in _SENTENCE_END.split(_inlined(text).strip()) if part.strip()]
    if not sentences:
        return None
    last = sentences[-1].strip()
    # A sentence that was cut off concludes nothing, and nor does one more displayed line of working.
    finished = len(sentences) == 1 or last.endswith((".", "!", "*", "$", "\\]", "\\)"))
    if len(sentences) > 1 and _DISPLAY_MATHS.search(last) and not _CONCLUDES.match(last):
        finished = False
    if first and not (finished and _CONCLUDES.match(last)):
        last, finished = sentences[0], len(sentences) == 1
    return _settled(last, reader.stated) if finished else None


def _inlined(text: str) -> str:
    """Displayed maths belongs to the sentence that leads into it. Prose after the last of it starts a new one."""

    def inline(mark: re.Match[str]) -> str:
        is_over = mark[0].rstrip(" ").endswith("\n") and mark[1] != "\\[" and _PROSE.match(text, mark.end())
        is_over = is_over and not _DISPLAY_MATHS.search(text, mark.end())
        return f" {mark[1]}\n" if is_over else f" {mark[1]} "

    return _DISPLAY_MATHS.sub(inline, text)


def _agreed(text: str, reader: Reader) -> Reading | None:
    """The one answer that any sentences state, whatever explanation follows, unless it is then put in doubt."""
    for read in reader.anywhere():
        found: dict[str | None, Reading] = {}
        for sentence in _SENTENCE_END.split(text):
            if found and (_REVISES.search(sentence) or _RETRACTION.match(sentence)):
                return None
            if reading := _settled(sentence.strip(), read):
                found[reading.text] = reading
        if found:
            return found.popitem()[1] if len(found) == 1 else None
    return None


def _settled(sentence: str, read: Callable[[str], Reading | None]) -> Reading | None:
    """What a finished sentence affirms. A "not" or a "first" in an option's own words, in bold, casts no doubt."""
    sentence = _PREMISE.sub("", sentence)
    own_words = _BOLD.sub(lambda bold: "_" * len(bold[0]) if OPTION_LINE.match(bold[0]) else bold[0], sentence)
    if _UNSETTLED.search(own_words):
        return None
    for denied in reversed(list(_DENIED.finditer(own_words))):
        sentence = sentence[: denied.start()] + sentence[denied.end() :]
    return read(sentence)
