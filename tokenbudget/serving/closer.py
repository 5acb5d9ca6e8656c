"""The close in a server: which one is in force, and whether the model takes it as the end of its thought."""

import logging
import os
from collections import Counter
from collections.abc import Iterable

from tokenbudget.basics.errors import TokenBudgetError
from tokenbudget.basics.reply_checks import BROKEN, EXAMPLE_TEXT, NOTABLE_SHARE
from tokenbudget.policies.policy import Policy
from tokenbudget.serving import metrics
from tokenbudget.serving.exemptions import Reason
from tokenbudget.serving.thoughts import ClosedBy, Thoughts
from tokenbudget.thinking.close import Close
from tokenbudget.thinking.vocabulary import Vocabulary

logger = logging.getLogger(__name__)
CLOSING_TEXT = "TOKENBUDGET_CLOSING_TEXT"
_WHY_BARE = {
    Reason.NO_PRIORITIES: "vLLM runs without priority scheduling, so a restart would wait behind the queue",
    Reason.MULTIMODAL: "its request has media, which the engine may no longer hold",
    Reason.KV_TRANSFER: "its prompt was read on another server",
    Reason.STRUCTURED_OUTPUT: "a grammar holds for its whole reply",
    Reason.STOP_TOKEN: "its request stops at a token or a string that the close holds",
    Reason.MAX_TOKENS: "its request had no room left for the close",
    Reason.PAUSED: "the engine was paused or draining",
    Reason.ENGINE: "tokenbudget cannot write a close on this server",
}


class Closer:
    def __init__(self) -> None:
        self._operators_text = os.environ.get(CLOSING_TEXT)
        self._vocabulary: Vocabulary | None = None
        self._policy: Policy | None = None
        self._close: Close | None = None
        self.end_string: str | None = None  # from --reasoning-config; vLLM forces it, and we write nothing
        self._ids: dict[bool, list[int]] = {}
        self.tokens_before_the_marker = 0  # vLLM's parsers count them as thought
        self._seen: Counter[str] = Counter()

    def attach(self, vocabulary: Vocabulary, end_string: str | None) -> None:
        """Raises if the environment's closing text cannot be used."""
        self._vocabulary, self.end_string = vocabulary, end_string
        Close.resolved(vocabulary, self._operators_text or "")
        self._resolve()

    def follow(self, policy: Policy) -> None:
        earlier, self._policy = self._policy, policy
        if earlier is None or earlier.close != policy.close:
            self._resolve()

    def _resolve(self) -> None:
        if (vocabulary := self._vocabulary) is None:
            return
        measured = self._policy.close if self._policy else None
        planned = measured.closing_text if measured else ""
        try:
            self._close = Close.resolved(vocabulary, planned if self._operators_text is None else self._operators_text)
        except TokenBudgetError as error:
            logger.error("tokenbudget leaves out the policy's closing text. %s", error)
            self._close = Close.resolved(vocabulary)
        self._ids = {False: self._close.ids(vocabulary), True: self._close.before_a_grammar().ids(vocabulary)}
        self.tokens_before_the_marker = len(vocabulary.encode(self._close.phrase + self._close.before))
        if self.end_string and self._close.phrase:
            logger.warning("tokenbudget writes no closing text, since --reasoning-config gives the end string.")
        elif self._policy and self._operators_text is not None and self._close.phrase != planned:
            logger.warning("%s is %r, and wins over the policy's %r.", CLOSING_TEXT, self._close.phrase, planned)
        if measured and measured.as_served and measured.text != self.text:
            logger.warning(
                "tokenbudget closes thoughts with %r, and the policy was measured with another close, %r. Accuracy and "
                "answer lengths may differ from the plan's, so measure again with this one.",
                *(self.text, measured.text),
            )

    @property
    def text(self) -> str | None:
        """None where the model's template could not be read."""
        return self.end_string or (self._close.text if self._close else None)

    def ids(self, before_a_grammar: bool = False) -> list[int]:
        """What to write. Nothing where vLLM forces the operator's own end string, or where the close is not known."""
        return [] if self.end_string else self._ids.get(before_a_grammar, [])

    def holds(self, strings: Iterable[str], before_a_grammar: bool) -> bool:
        """Whether one of them stands in what would be written."""
        close = self._close.before_a_grammar() if self._close and before_a_grammar else self._close
        return close is not None and any(each in close.text for each in strings)

    def count(self, thoughts: Thoughts) -> None:
        for generation in (each for each in thoughts.generations if each.closed_by):
            self._seen["judged"] += generation.has_broken_close is not None
            if (reason := generation.why_bare) and generation.closed_by is not ClosedBy.MODEL:
                metrics.BARE_CLOSES.labels(reason).inc()
                self._seen[reason] += 1
                if self._seen[reason] == 1:
                    logger.warning(
                        "tokenbudget left a thought to vLLM's bare close, after which some models answer badly, since "
                        "%s. tokenbudget_bare_closes_total counts such thoughts.",
                        _WHY_BARE[reason],
                    )
            if generation.has_broken_close:
                metrics.BROKEN_CLOSES.labels(generation.closed_by).inc()
                self._warn_of_broken_closes()

    def _warn_of_broken_closes(self) -> None:
        """As soon as they are notable, and again whenever there are ten times as many."""
        self._seen["broken"] += 1
        broken, judged = self._seen["broken"], self._seen["judged"]
        if broken > NOTABLE_SHARE * judged and broken >= 10 * self._seen["warned at"]:
            self._seen["warned at"] = broken
            logger.warning(
                "tokenbudget: %d of %d answers %s. Set %s to a sentence such as %s, and see that "
                "tokenbudget_bare_closes_total stays at 0 and that --reasoning-config gives no end string.",
                *(broken, judged, BROKEN, CLOSING_TEXT, EXAMPLE_TEXT),
            )
