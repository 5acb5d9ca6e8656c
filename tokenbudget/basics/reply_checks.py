"""Warnings about replies that did not go as the budget assumes: a thought, its close, and then one answer."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

NOTABLE_SHARE = 0.01  # a sound reply may quote a marker now and then
EXAMPLE_TEXT = '"\\n\\nMy time is up, so I will give the answer now."'
BROKEN = "hold a thinking marker or start a new turn, so the model did not take the close as the end of its thought"


def reply_warnings(task: str, records: Sequence[Mapping[str, Any]]) -> Iterator[str]:
    """From a task's records in any number of results files."""

    def tally(name: str, budget: int) -> tuple[int, int]:
        own = [each for each in records if each["budget"] == budget and name in each.get("means", {})]
        return round(sum(each["means"][name] * each["trials"] for each in own)), sum(each["trials"] for each in own)

    budgets = sorted({each["budget"] for each in records})
    broken = {budget: tally("broken_close", budget) for budget in budgets}
    worst = max(budgets, key=lambda budget: broken[budget][0] / max(1, broken[budget][1]))
    if broken[worst][0] > NOTABLE_SHARE * broken[worst][1]:
        count, trials = broken[worst]
        yield f"{task}: at a budget of {worst}, {count} of {trials} answers {BROKEN}. {_remedy(records[-1])}"
    if (silent := tally("did_not_think", budgets[-1]))[0]:
        yield (
            f"{task}: {silent[0]} of {silent[1]} requests did not think, so no budget changes their answers. The "
            "prompt may switch thinking off, as /no_think or a system message does for some models. They are the "
            "sample rows with did_not_think."
        )


def _remedy(record: Mapping[str, Any]) -> str:
    if record.get("bare_close"):
        return (
            "That is what vLLM's bare close does to this model. Serve it with tokenbudget's middleware, which writes "
            "the template's own close, and measure without bare_close."
        )
    if record.get("closing_text"):
        return "If that is too many, measure again with another closing_text in gen_kwargs."
    return f"Measure again with a closing_text in gen_kwargs, such as {EXAMPLE_TEXT}."
