"""The sentences that travel with every number, and say what kind of number it is."""

from collections.abc import Sequence


def origin_sentence(kind: str, is_demo: bool, model: str | None, device: str | None) -> str:
    if is_demo:
        return "Demo: a toy model on synthetic tasks. These numbers say nothing about any real model."
    if kind == "paper":
        paper = "Table I of Ozbas and Bastopcu"
        return f"Computed from the published parameters in {paper}; nothing here was measured anew."
    if kind == "parameters":
        return "Computed from a table of parameters."
    of_the_model = f" of {model}" if model else ""
    return f"Fitted to measurements{of_the_model}" + (f" on {device}." if device else ".")


def agreement_sentence(tasks: Sequence[str], are_all: bool) -> str:
    meaning = "how often an answer equals what the model's other thoughts conclude at the largest budget"
    if are_all:
        return f"There are no gold answers, so the score is agreement: {meaning}."
    return (
        f"The totals mix two scores. For {', '.join(tasks[:10])} it is agreement: {meaning}. "
        "The other tasks are graded against gold answers."
    )
