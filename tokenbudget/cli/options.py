"""The arguments that several commands share."""

import functools
import inspect
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from tokenbudget.basics.errors import TokenBudgetError

if TYPE_CHECKING:
    from tokenbudget.curves import Curves
    from tokenbudget.planning import Plan

Json = Annotated[bool, Option("--json", help="Print JSON.")]
Seed = Annotated[int, Option(help="Seed of the random draws.")]
Queries = Annotated[int, Option(help="Queries to simulate.")]
ConfigFile = Annotated[Path, Argument(metavar="CONFIG", help="The sweep's YAML file.")]
PlanFile = Annotated[Path, Argument(metavar="PLAN", help="A plan.json, from `report` or `solve --json`.")]
AnswerTokens = Annotated[
    int | None, Option(min=1, help="Tokens allowed for the answer. Default: 1024, or as measured with no prefix.")
]


def takes(name: str, provider: Callable[..., Any]) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Give a command the provider's arguments, and pass it the provider's result as `name`."""

    def decorate(command: Callable[..., Any]) -> Callable[..., Any]:
        shared = inspect.signature(provider).parameters
        own = {key: each for key, each in inspect.signature(command).parameters.items() if key != name}

        @functools.wraps(command)
        def run(**given: Any) -> Any:
            return command(
                **{name: provider(**{key: given[key] for key in shared})}, **{key: given[key] for key in own}
            )

        parameters = [each.replace(kind=inspect.Parameter.KEYWORD_ONLY) for each in (*own.values(), *shared.values())]
        run.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
        run.__annotations__ = {each.name: each.annotation for each in parameters}
        return run

    return decorate


def fitted(
    sources: Annotated[
        list[str],
        Argument(metavar="SOURCE...", help="Folders of lm-eval outputs, measurement or parameter tables, or `paper`."),
    ],
    resamples: Annotated[int, Option(help="Bootstrap resamples for the intervals; 0 for none.")] = 1000,
    metric: Annotated[str | None, Option(help="The metric or filter to fit, where a task has several.")] = None,
    device: Annotated[
        str | None, Option(help="Use the timings from this GPU type alone, or pool them with `all`.")
    ] = None,
) -> "Curves":
    from tokenbudget import fit, load

    return fit(load(*sources, metric=metric, device=device), resamples)


@takes("curves", fitted)
def planned(
    curves: "Curves",
    arrival_rate: Annotated[float, Option(help="Requests a second, over all replicas.")] = 0.1,
    alpha: Annotated[
        float | None, Option(help="Seconds of mean latency that going from 0 to 100% accuracy is worth. [default: 30]")
    ] = None,
    max_latency: Annotated[
        float | None, Option(metavar="SECONDS", help="In place of --alpha: a limit on the mean system time.")
    ] = None,
    min_accuracy: Annotated[
        float | None, Option(help="With --max-latency: find the fewest replicas that reach this, from 0 to 1.")
    ] = None,
    max_budget: Annotated[int, Option(help="The largest budget allowed.")] = 32768,
    mix: Annotated[str | None, Option(help="Weights such as gsm8k=3,bbh=1. Tasks not named are left out.")] = None,
    method: Annotated[str, Option(metavar="auto|fixed-point|gradient", help="The last two are the paper's.")] = "auto",
    basis: Annotated[
        str, Option(metavar="auto|fitted|measured", help="auto: the measured points for cap runs, else the fits.")
    ] = "auto",
    server: Annotated[
        str, Option(metavar="fifo|batching", help="One request at a time, as in the paper, or many.")
    ] = "fifo",
    batch_slowdown: Annotated[
        float | None, Option(help="κ: what each further request adds to a step. Default: as measured.")
    ] = None,
    max_batch: Annotated[int | None, Option(help="The server's limit on the batch size.")] = None,
    replicas: Annotated[int, Option(help="Servers that split the arrivals at random.")] = 1,
    overhead: Annotated[
        float, Option(metavar="SECONDS", help="What a server adds to each request, as `replay` measures it.")
    ] = 0.0,
    uniform: Annotated[bool, Option("--uniform", help="Give all tasks one budget, to compare with.")] = False,
) -> "tuple[Curves, Plan]":
    options = {key: value for key, value in locals().items() if key != "curves" and value is not None}
    from tokenbudget import solve
    from tokenbudget.cli.output import warn

    if alpha is not None and max_latency is not None:
        warn(["--max-latency sets α by itself, so --alpha is not used."])
        del options["alpha"]
    plan = solve(curves, **options | ({} if mix is None else {"mix": parse_mix(mix)}))
    warn(plan.warnings)
    return curves, plan


def parse_mix(text: str) -> dict[str, str]:
    pairs = [part.rpartition("=") for part in text.split(",")]
    mix = {name.strip(): weight.strip() for name, _, weight in pairs}
    if "" in mix or len(mix) < len(pairs):
        raise TokenBudgetError(f"--mix is {text!r}. Name each task once with its weight, as in gsm8k=3,bbh=1.")
    return mix
