"""The arguments that several commands share."""

import functools
import inspect
from collections.abc import Callable, Collection
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, NamedTuple

from typer import Argument, Option

from tokenbudget.basics.errors import TokenBudgetError
from tokenbudget.cli.help import DATA, GOAL, SERVER, TRAFFIC
from tokenbudget.cli.output import warn

if TYPE_CHECKING:
    from tokenbudget.curves import Curves
    from tokenbudget.logs.reader import LogReader
    from tokenbudget.planning import Plan
    from tokenbudget.planning.setup import Setup

Json = Annotated[bool, Option("--json", help="Print JSON.")]
Seed = Annotated[int, Option(help="Seed of the random draws.")]
Queries = Annotated[int, Option(help="Queries to simulate.")]
ConfigFile = Annotated[Path, Argument(metavar="CONFIG", help="The sweep's YAML file.")]
PlanFile = Annotated[Path, Argument(metavar="PLAN", help="A plan.json, from `report` or `solve --json`.")]
AnswerTokens = Annotated[
    int | None, Option(min=1, help="Tokens allowed for the answer. Without it, the middleware cuts no chat's answer.")
]
Classify = Annotated[
    Path | None, Option(metavar="FILE", help="Requests with tasks. The policy learns to find the task of others.")
]


def takes(name: str, provider: Callable[..., Any]) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Give a command the provider's arguments, and pass it the provider's result as `name`.

    Where the command has an argument of the same name, that one takes its place, and the provider gets its default.
    """

    def decorate(command: Callable[..., Any]) -> Callable[..., Any]:
        own = {key: each for key, each in inspect.signature(command).parameters.items() if key != name}
        shared = {key: each for key, each in inspect.signature(provider).parameters.items() if key not in own}

        @functools.wraps(command)
        def run(**given: Any) -> Any:
            defaults = {key: each.default for key, each in inspect.signature(provider).parameters.items()}
            provided = provider(**defaults | {key: given[key] for key in shared})
            return command(**{name: provided}, **{key: given[key] for key in own})

        parameters = [each.replace(kind=inspect.Parameter.KEYWORD_ONLY) for each in (*own.values(), *shared.values())]
        run.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
        run.__annotations__ = {each.name: each.annotation for each in parameters}
        return run

    return decorate


def _in(group: str, text: str, *names: str, metavar: str | None = None) -> Any:
    return Option(*names, help=text, metavar=metavar, rich_help_panel=group)


class Sources(NamedTuple):
    paths: list[str]
    where: dict[str, str]
    other_options: dict[str, Any]
    resamples: int

    def fitted(self, columns_of_logs: Collection[str] = ()) -> "Curves":
        from tokenbudget import fit, load

        return fit(load(*self.paths, where=self.where, may_lack=columns_of_logs, **self.other_options), self.resamples)


def measured(
    sources: Annotated[
        list[str],
        Argument(metavar="SOURCE...", help="Folders of lm-eval outputs, measurement or parameter tables, or `paper`."),
    ],
    metric: Annotated[str | None, _in(DATA, "The metric or filter to fit, where a task has several.")] = None,
    device: Annotated[str | None, _in(DATA, "Use the timings from this GPU type alone, or pool with `all`.")] = None,
    trials: Annotated[int | None, _in(DATA, "The trials behind each accuracy, for a table with no `n`.")] = None,
    repeats: Annotated[int | None, _in(DATA, "For a table of totals: how often each question was asked.")] = None,
    where: Annotated[
        list[str] | None, _in(DATA, "Keep these rows of a table or log; may be repeated.", metavar="COLUMN=VALUE")
    ] = None,
    pool: Annotated[list[str] | None, _in(DATA, "Pool rows that this column tells apart.", metavar="COLUMN")] = None,
    grader: Annotated[
        str | None, _in(DATA, "Says which answers are equal, in a table with no verdicts.", metavar="NAME")
    ] = None,
    resamples: Annotated[int, _in(DATA, "Bootstrap resamples for the intervals; 0 for none.")] = 1000,
) -> Sources:
    of_tables = {"trials": trials, "repeats": repeats, "pool": pool or (), "grader": grader}
    return Sources(sources, parse_where(where) or {}, {"metric": metric, "device": device, **of_tables}, resamples)


@takes("source", measured)
def fitted(source: Sources) -> "Curves":
    return source.fitted()


class Asked(NamedTuple):
    """The sources, and the options of `solve`."""

    source: Sources
    options: dict[str, Any]

    def fitted(self) -> "Curves":
        return self.source.fitted(columns_of_logs=self.options["where"] or ())

    def resolved(self) -> "tuple[Curves, Setup]":
        from tokenbudget.basics.validation import validate
        from tokenbudget.planning import Options
        from tokenbudget.planning.setup import Setup

        curves = self.fitted()
        return curves, Setup.resolved(validate(Options, self.options, "options"), curves)


@takes("source", measured)
def asked(
    source: Sources,
    basis: Annotated[
        str,
        _in(
            DATA,
            "auto: the paper's shape where the data support it, and else a smooth curve.",
            metavar="auto|fitted|smooth|measured",
        ),
    ] = "auto",
    log: Annotated[
        list[str] | None,
        _in(
            TRAFFIC,
            "The middleware's log; may be repeated. It gives the profile, the arrivals, the mix and the sizes.",
            metavar="FILE",
        ),
    ] = None,
    arrival_rate: Annotated[
        float | None, _in(TRAFFIC, "Requests a second, over all replicas. Default: 0.1, or the trace's own.")
    ] = None,
    arrivals: Annotated[
        list[str] | None,
        _in(TRAFFIC, "A log of request times, in place of Poisson arrivals; may be repeated.", metavar="FILE"),
    ] = None,
    mix: Annotated[
        str | None, _in(TRAFFIC, "Weights of tasks or groups, such as gsm8k=3,bbh=1. Others are left out.")
    ] = None,
    prompt_tokens: Annotated[
        float | None, _in(TRAFFIC, "With a profile: each prompt's length. Default: the trace's, as measured, or 200.")
    ] = None,
    answer_tokens: Annotated[
        float | None, _in(TRAFFIC, "With a profile: each answer's length. Default: as measured, or 10.")
    ] = None,
    server: Annotated[
        str | None,
        _in(
            SERVER,
            "One request at a time, as in the paper, or many. Default: fifo, or with --log batching.",
            metavar="fifo|batching",
        ),
    ] = None,
    profile: Annotated[
        str | None,
        _in(SERVER, "From `tokenbudget profile`, or `example` for an A100. Default: the sweep's.", metavar="FILE"),
    ] = None,
    batch_slowdown: Annotated[
        float | None, _in(SERVER, "In place of a profile: κ, what each further request adds to a step.")
    ] = None,
    max_batch: Annotated[int | None, _in(SERVER, "The server's limit on the batch size.")] = None,
    replicas: Annotated[int, _in(SERVER, "Servers that split the arrivals at random.")] = 1,
    overhead: Annotated[
        float,
        _in(
            SERVER,
            "What a server adds to each request, as `replay` measures it. Without a profile, it is service time.",
            metavar="SECONDS",
        ),
    ] = 0.0,
    alpha: Annotated[
        float | None, _in(GOAL, "Seconds of mean latency that going from 0 to 100% accuracy is worth. Default: 30.")
    ] = None,
    max_latency: Annotated[
        float | None,
        _in(
            GOAL,
            "In place of --alpha: a limit on the mean system time. X-Max-Latency limits one reply.",
            metavar="SECONDS",
        ),
    ] = None,
    max_p95: Annotated[
        float | None,
        _in(GOAL, "In place of --alpha: a limit on the 95th percentile of the system time.", metavar="SECONDS"),
    ] = None,
    min_accuracy: Annotated[
        float | None, _in(GOAL, "With a limit: find the fewest replicas that reach this, from 0 to 1.")
    ] = None,
    max_budget: Annotated[int, _in(GOAL, "The largest budget allowed.")] = 32768,
    follow_load: Annotated[
        bool, _in(GOAL, "Also give budgets by the number of requests in flight.", "--follow-load")
    ] = False,
    uniform: Annotated[bool, _in(GOAL, "Give all tasks one budget, to compare with.", "--uniform")] = False,
    method: Annotated[str, _in(GOAL, "The last two are the paper's.", metavar="auto|fixed-point|gradient")] = "auto",
) -> Asked:
    options = {key: value for key, value in locals().items() if key != "source" and value is not None}
    from tokenbudget.planning.plan_options import parse_mix

    if alpha is not None and (max_latency, max_p95) != (None, None):
        warn([f"--max-{'p95' if max_latency is None else 'latency'} sets α by itself, so --alpha is not used."])
        del options["alpha"]
    where = _of_the_logs(source.where, [paths for paths in (log, arrivals) if paths])
    return Asked(source, options | {"where": where or None} | ({} if mix is None else {"mix": parse_mix(mix)}))


class Solved(NamedTuple):
    curves: "Curves"
    plan: "Plan"
    reader: "LogReader"  # holds the logs that the plan was made from


@takes("question", asked)
def planned(question: Asked) -> Solved:
    from tokenbudget.planning.planner import best_plan

    curves, setup = question.resolved()
    plan = best_plan(curves, setup)
    warn(plan.warnings)
    return Solved(curves, plan, setup.workload.reader)


def _of_the_logs(where: dict[str, str], files: list[list[str]]) -> dict[str, str]:
    from tokenbudget.logs.log import Log

    logs = [Log(paths) for paths in files] if where else []
    return {column: value for column, value in where.items() if any(log.has(column) for log in logs)}


def parse_where(conditions: list[str] | None) -> dict[str, str] | None:
    pairs = [condition.partition("=") for condition in conditions or ()]
    where = {column.strip(): value.strip() for column, equals, value in pairs if equals and column.strip()}
    if len(where) < len(pairs):
        raise TokenBudgetError("Give --where as COLUMN=VALUE, such as arm=control, and name each column once.")
    return where or None
