"""One question's thought, and the answers that branch from it."""

import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from tokenbudget.basics.errors import EngineError, TokenBudgetError
from tokenbudget.thinking.answer_end import HoldsAnswer
from tokenbudget.thinking.drafts import Answer, Draft, Thought, ThoughtState, close_for
from tokenbudget.thinking.reply import Reply, ReplyStats
from tokenbudget.thinking.settings import Settings
from tokenbudget.thinking.vocabulary import Vocabulary


@dataclass(eq=False)
class Job:
    vocabulary: Vocabulary
    settings: Settings
    prompt: list[int]  # with the thought opened
    budgets: tuple[int, ...]
    seed: int
    state: ThoughtState = field(default_factory=ThoughtState)
    unopened_prompt: list[int] | None = None  # takes the place of `prompt` where the model is to open the thought
    holds_answer: HoldsAnswer | None = None  # from the task's grader; without one, any text counts
    on_tokens: Callable[[int], object] | None = None  # told of the tokens as they come

    def __post_init__(self) -> None:
        if self.unopened_prompt and self.state.opening is None:
            self.state.opening = []
        prompt = self.unopened_prompt or self.prompt
        self.thought = Thought(self.vocabulary, self.settings, prompt, self.seed, max(self.budgets), self.state)
        self.answers: dict[int, Answer] = {}
        self.conditions: dict[str, Any] = {}
        self._thought_times_s: list[float] = []  # when each thinking token was there, from the job's start
        self._opened_s = 0.0  # when the model had opened the thought, if it was left to
        self._spent_s: dict[Draft, float] = {}

    def check_fits(self, context_length: int, what: str) -> None:
        closing = len(close_for(self.vocabulary, self.settings).ids(self.vocabulary, self.settings.forced_text))
        answer = self.settings.max_gen_toks
        needed = len(self.prompt) + max(self.budgets) + closing + answer
        if needed > context_length:
            raise TokenBudgetError(
                f"{what} does not fit the context: prompt {len(self.prompt)} + thinking budget {max(self.budgets)} "
                f"+ close {closing} + answer {answer} = {needed} tokens, but the context holds {context_length}. "
                "Raise max_model_len (vllm) or max_length (hf) in model_args, or lower the budget or max_gen_toks."
            )

    def branch(self) -> list[Answer]:
        """One answer per distinct cut of the finished thought, the longest first."""
        natural = None
        for budget in sorted(self.budgets, reverse=True):
            if self.thought.cut(budget)[1]:
                self.answers[budget] = Answer(self.thought, budget, self.holds_answer)
            else:
                self.answers[budget] = natural = natural or Answer(self.thought, budget, self.holds_answer)
            self._check(budget)
        return list(dict.fromkeys(self.answers.values()))

    def _check(self, budget: int) -> None:
        """Count on the very ids that the engine is about to be given."""
        answer = self.answers[budget]
        between = answer.context[len(self.thought.context) : -len(answer.closing)] if answer.thought_ids else []
        short = len(between) < budget and (self.settings.budget_mode == "exact" or answer.forced_close)
        if short or len(between) > budget:
            raise EngineError(f"The thought has {len(between)} tokens under a budget of {budget}.")
        if self.vocabulary.markers.end in self.vocabulary.decode(between):
            raise EngineError(f"The thought holds {self.vocabulary.markers.end} before its end.")

    def clock(self, draft: Draft, started: float) -> None:
        """Note the time that `draft` has taken since its first request."""
        self._spent_s[draft] = spent = time.perf_counter() - started
        if draft is self.thought:
            times = self._thought_times_s
            if not (draft.ids or times or self.state.closed) and self.unopened_prompt:
                self._opened_s = spent
            del times[len(draft.ids) :]
            times += [spent] * (len(draft.ids) - len(times))

    def service_time_s(self, budget: int) -> float:
        """What a run at this budget alone would take. It holds only if the job had the engine to itself."""
        answer = self.answers[budget]
        if not answer.forced_close:
            return self._spent_s.get(self.thought, 0.0) + self._spent_s.get(answer, 0.0)  # either may be absent
        return (self._thought_times_s[budget - 1] if budget else self._opened_s) + self._spent_s[answer]

    def reply(self, budget: int, timed: bool = False) -> Reply:
        answer = self.answers[budget]
        reply, thought = Reply(answer.text()), self.vocabulary.decode(answer.thought_ids)
        reply.conditions = self.conditions
        may_think = self.settings.as_served and not self.settings.thinking_off
        reply.stats = ReplyStats(
            budget=budget,
            thought=thought,
            prompt_tokens=len(answer.context if self.thought.is_absent else self.thought.context),
            thinking_tokens=len(answer.thought_ids),
            answer_tokens=len(answer.ids),
            early_closes=sum(position < budget for position in self.state.early_closes),
            forced_close=answer.forced_close,
            cut_off=not answer.ended,
            broken_close=answer.has_broken_close,
            did_not_think=may_think and not (answer.forced_close or thought.strip()),
            latency_s=self.service_time_s(budget) if timed else None,
        )
        return reply
