"""What to plan for: the options of `solve`."""

from collections.abc import Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import Annotated, Any, Literal, Self, TypedDict

from pydantic import BeforeValidator, Field, model_validator

from tokenbudget.basics.bundled import EXAMPLE_PROFILE
from tokenbudget.basics.errors import TokenBudgetError
from tokenbudget.basics.validation import Count, Positive, Real, Strict
from tokenbudget.planning.server_model import ServerModel
from tokenbudget.queueing.goal import Goal
from tokenbudget.queueing.profile import Profile
from tokenbudget.queueing.replicas import Replica
from tokenbudget.queueing.servers import Batching, Fifo
from tokenbudget.queueing.solvers import LARGEST_ALPHA

MOST_REPLICAS = 2**20
Method = Literal["auto", "fixed-point", "gradient"]
Basis = Literal["auto", "fitted", "smooth", "measured"]
GivenFiles = str | PathLike[str] | Sequence[str | PathLike[str]]
GivenProfile = Profile | Mapping[str, Any] | str | PathLike[str]
AboveZero = Annotated[Real, Field(gt=0)]
NotNegative = Annotated[Real, Field(ge=0)]
Share = Annotated[Real, Field(ge=0, le=1)]
Tokens = Annotated[Real, Field(ge=0, le=1e7)]


def _read_profile(given: Any) -> Any:
    if isinstance(given, str | PathLike):
        return Profile.read(EXAMPLE_PROFILE if given == "example" else Path(given))
    return given


def _absolute(given: Any) -> Any:
    """So that a stored plan finds its trace from any folder. One file is a str, and several are a tuple."""
    if isinstance(given, list | tuple):
        if not given:
            raise ValueError("it needs one file at least")
        return _absolute(given[0]) if len(given) == 1 else tuple(map(_absolute, given))
    return str(Path(given).expanduser().absolute()) if isinstance(given, str | PathLike) else given


Files = Annotated[str | tuple[str, ...] | None, BeforeValidator(_absolute)]


def parse_mix(text: str) -> dict[str, str]:
    pairs = [part.rpartition("=") for part in text.split(",")]
    mix = {name.strip(): weight.strip() for name, _, weight in pairs}
    if "" in mix or len(mix) < len(pairs):
        raise TokenBudgetError(f"--mix is {text!r}. Name each task once with its weight, as in gsm8k=3,bbh=1.")
    return mix


class SolveOptions(TypedDict, total=False):
    """The keywords of `solve`, for editors and type checkers. `Options` says what each means."""

    arrival_rate: float
    arrivals: GivenFiles | None
    log: GivenFiles | None
    where: Mapping[str, str] | None
    mix: Mapping[str, float] | None
    prompt_tokens: float | None
    answer_tokens: float | None
    server: Literal["fifo", "batching"]
    profile: GivenProfile | None
    batch_slowdown: float | None
    max_batch: int | None
    replicas: int
    overhead: float
    alpha: float
    max_latency: float | None
    max_p95: float | None
    min_accuracy: float | None
    max_budget: int
    follow_load: bool
    uniform: bool
    basis: Basis
    method: Method


class Options(Strict):
    """What to plan for. A plan stores its options with the values that were used.

    The traffic:

    - `arrival_rate`: requests a second, over all replicas. With a trace, the default is the trace's own rate.
    - `arrivals`: the files of a trace, whose arrival times take the place of Poisson arrivals.
    - `log`: the files of a request log. It gives the profile, the arrivals, the mix and the lengths, unless other
      options do.
    - `where`: keeps the rows of the log and the trace that have these values in these columns. Without either, it
      keeps those of a table.
    - `mix`: the weight of each task or group. Tasks that it does not name are left out.
    - `prompt_tokens`, `answer_tokens`: with a profile, one length for all requests in place of the measured ones.

    The server:

    - `server`: "fifo" answers one request at a time, as in the paper, and "batching" many at once.
    - `profile`: what tokens cost on a batching server, as a `Profile`, its file, or "example".
    - `batch_slowdown`: in place of a profile, the share by which each further request lengthens a step.
    - `max_batch`: the most requests in a batch.
    - `replicas`: the number of servers, which split the requests at random.
    - `overhead`: seconds that the server adds to each request. Without a profile, they count as service time.

    The goal and the solver:

    - `alpha`: the seconds of mean latency that going from 0 to 100% accuracy is worth.
    - `max_latency`, `max_p95`: in place of alpha, limits in seconds on the mean latency and on its 95th percentile.
    - `min_accuracy`: with a limit, also find the fewest replicas that reach this share, from 0 to 1.
    - `max_budget`: the largest budget allowed, in tokens.
    - `follow_load`: also give budgets that shrink as more requests are in flight.
    - `uniform`: give all tasks one budget.
    - `basis`: how a curve is drawn through the measured points.
    - `method`: the solver. "fixed-point" and "gradient" are the paper's.
    """

    arrival_rate: Annotated[Real, Field(ge=1e-9, le=1e9)] = 0.1
    alpha: Annotated[AboveZero, Field(le=LARGEST_ALPHA)] = 30.0
    max_budget: Annotated[Count, Field(le=10**9)] = 32768
    mix: dict[str, NotNegative] | None = None
    max_latency: AboveZero | None = None
    max_p95: AboveZero | None = None
    min_accuracy: Share | None = None
    method: Method = "auto"
    basis: Basis = "auto"
    server: Literal["fifo", "batching"] = "fifo"
    batch_slowdown: Share | None = None
    max_batch: Positive | None = None
    replicas: Annotated[Positive, Field(le=MOST_REPLICAS)] = 1
    overhead: Annotated[NotNegative, Field(le=1e6)] = 0.0
    uniform: bool = False
    profile: Annotated[Profile | None, BeforeValidator(_read_profile)] = None
    prompt_tokens: Tokens | None = None
    answer_tokens: Tokens | None = None
    arrivals: Files = None
    follow_load: bool = False
    log: Files = None
    where: dict[str, str] | None = None

    @model_validator(mode="before")
    @classmethod
    def _from_the_log(cls, given: Any) -> Any:
        if not isinstance(given, dict) or given.get("log") is None:
            return given
        return {"server": "batching"} | given | {"arrivals": given.get("arrivals") or given["log"]}

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.server == "fifo" and (self.batch_slowdown, self.max_batch, self.profile) != (None, None, None):
            raise ValueError("--profile, --batch-slowdown and --max-batch need --server batching")
        if self.profile and self.batch_slowdown is not None:
            raise ValueError("--profile and --batch-slowdown each describe the server; give one")
        if self.min_accuracy is not None and not self.goal.has_limit:
            raise ValueError("--min-accuracy needs --max-latency or --max-p95")
        if self.basis in ("smooth", "measured") and self.method != "auto":
            raise ValueError(f"--method {self.method} needs --basis fitted")
        if self.method != "auto" and (self.profile or self.needs_simulation):
            raise ValueError(f"--method {self.method} is the paper's, which has no --profile, --arrivals or --max-p95")
        if self.uniform and self.follow_load:
            raise ValueError("--uniform is one budget for all, so it cannot --follow-load")
        return self

    @property
    def goal(self) -> Goal:
        return Goal(self.alpha, self.max_latency, self.max_p95)

    @property
    def needs_simulation(self) -> bool:
        return self.arrivals is not None or self.max_p95 is not None

    @property
    def limit_is_idle(self) -> bool:
        """Whether a plan's latency limit does not bind, and so implies no α."""
        return self.goal.has_limit and self.alpha >= LARGEST_ALPHA

    @property
    def server_model(self) -> ServerModel:
        return ServerModel(self.server, self.replicas, self.overhead, self.batch_slowdown, self.max_batch, self.profile)

    # Earlier releases had the rest, so programs may call them.

    def queue(self) -> Fifo | Batching:
        return self.server_model.queue(self.arrival_rate)

    def host(self) -> Replica:
        return self.server_model.replica(self.arrival_rate)

    def as_planned(self, goal: Goal, follow_load: bool) -> Self:
        limits = {"max_latency": goal.mean_s, "max_p95": goal.p95_s}
        return self.model_copy(update=limits | {"alpha": goal.alpha, "follow_load": follow_load})

    def with_replicas(self, replicas: int) -> Self:
        return self.model_copy(update={"replicas": replicas, "method": "auto"})

    replica, target = queue, goal
