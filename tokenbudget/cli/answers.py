from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from tokenbudget.basics.errors import TokenBudgetError
from tokenbudget.cli.output import say
from tokenbudget.report.rendering import Column, Table

if TYPE_CHECKING:
    from tokenbudget.measurements.answers import GradedAnswer


def answers(
    source: Annotated[Path, Argument(metavar="FOLDER", help="A sweep's folder, or one of lm_eval runs.")],
    task: Annotated[str | None, Option(help="Needed if the folder holds several.")] = None,
    budget: Annotated[int | None, Option(help="Default: the largest, or with --question all.")] = None,
    unread: Annotated[bool, Option("--unread", help="Only the replies in which the grader found no answer.")] = False,
    question: Annotated[
        int | None, Option(metavar="DOC_ID", help="Show this question at each budget, with its thought.")
    ] = None,
    metric: Annotated[str | None, Option(help="The metric or filter, where the task has several.")] = None,
) -> None:
    """List a task's wrong answers at a budget, or show one question across budgets."""
    from tokenbudget.measurements.answers import answers_in, runs_of_task

    runs = runs_of_task(source.expanduser(), task, metric)
    name, budgets = runs[0].task, sorted({run.budget for run in runs})
    if budget is not None and budget not in budgets:
        raise TokenBudgetError(f"{name} was not run at budget {budget}. It has {', '.join(map(str, budgets))}.")
    if budget is None and question is None:
        budget = budgets[-1]
    found = [each for run in runs if budget in (None, run.budget) for each in answers_in(run, question)]
    if question is None:
        _say_list(name, found, unread)
    elif found:
        say(f"Question {question} of {name}. Gold answer: {found[0].gold}", found[0].prompt, *map(_in_full, found))
    else:
        raise TokenBudgetError(f"{name} has no answer to question {question}. Leave out --question to list some.")


def _say_list(task: str, found: "list[GradedAnswer]", only_unread: bool) -> None:
    wrong = sorted((each for each in found if each.score < 1), key=lambda each: (each.question, each.repeat))
    unread = [each for each in wrong if each.is_unread]
    columns = [Column("Question", "", "d"), Column("Repeat", "", "d"), Column("Score", "", ".2g")]
    columns += [Column("Gold", ""), Column("Read", ""), Column("End of the reply", "")]
    rows = [
        (each.question, each.repeat, each.score, _end(each.gold, 24), _end(_read(each), 24), _end(each.reply, 60))
        for each in (unread if only_unread else wrong)
    ]
    say(
        Table("answers", columns, rows).to_text() if rows else None,
        f"{task} at budget {found[0].budget}: {len(wrong)} of {len(found)} rows are wrong, and in {len(unread)} of "
        "those the grader found no answer. --question shows one in full.",
    )


def _read(answer: "GradedAnswer") -> str:
    if answer.answer is not None:
        return answer.answer
    return "(no answer)" if answer.is_recorded or answer.is_unread else "(not recorded)"


def _end(text: str, width: int) -> str:
    line = " ".join(text.split())
    return line if len(line) <= width else "…" + line[1 - width :]


def _in_full(answer: "GradedAnswer") -> str:
    return (
        f"== Budget {answer.budget}, repeat {answer.repeat}: read {_read(answer)}, score {answer.score:.2g}\n"
        f"Thought: {'(not stored)' if answer.thought is None else answer.thought}\nReply: {answer.reply}"
    )
