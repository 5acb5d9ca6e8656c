"""The user's options, resolved once into a server, its traffic, a solver and a goal."""

from dataclasses import dataclass, replace

from tokenbudget.basics.errors import TokenBudgetError
from tokenbudget.curves.task_curve import Curves
from tokenbudget.logs.reader import LogReader
from tokenbudget.planning.plan_options import Basis, Method, Options
from tokenbudget.planning.server_model import ServerModel
from tokenbudget.planning.workload import Workload
from tokenbudget.profiles.request_logs import profile_of_log
from tokenbudget.queueing.goal import Goal
from tokenbudget.queueing.profile import Profile
from tokenbudget.queueing.replicas import Replica


@dataclass(frozen=True)
class Solver:
    """Which budgets may be chosen, on which curves, and how."""

    method: Method
    basis: Basis
    max_budget: int
    uniform: bool
    follow_load: bool


@dataclass(frozen=True)
class Setup:
    server: ServerModel
    workload: Workload
    solver: Solver
    goal: Goal
    min_accuracy: float | None
    warnings: tuple[str, ...] = ()

    @classmethod
    def of(cls, options: Options, reader: LogReader | None = None) -> "Setup":
        """For options that leave nothing open, such as a plan's."""
        workload = Workload(
            arrival_rate=options.arrival_rate,
            mix=options.mix,
            prompt_tokens=options.prompt_tokens,
            answer_tokens=options.answer_tokens,
            trace_files=options.arrivals,
            log_files=options.log,
            reader=reader or LogReader(options.where),
        )
        solver = Solver(options.method, options.basis, options.max_budget, options.uniform, options.follow_load)
        return cls(options.server_model, workload, solver, options.goal, options.min_accuracy)

    @classmethod
    def resolved(cls, options: Options, curves: Curves, reader: LogReader | None = None) -> "Setup":
        """Takes what the options leave open from the log, or else from the source of the curves."""
        setup = cls.of(options, reader)
        if options.server == "batching" and options.batch_slowdown is None and options.profile is None:
            setup = setup._with_a_measured_server(curves)
        if "arrival_rate" not in options.model_fields_set and (trace := setup.workload.trace):
            setup = setup.at_rate(trace.rate)
        return setup

    def _with_a_measured_server(self, curves: Curves) -> "Setup":
        server, workload = self.server, self.workload
        if files := workload.log_files:
            if (key := (files, server.max_batch)) not in workload.reader.profiles:
                workload.reader.profiles[key] = profile_of_log(workload.reader.log(files), server.max_batch)
            logged, warnings = workload.reader.profiles[key]
            server = replace(server, profile=_with_limits_of(curves.profile, logged))
            return replace(self, server=server, warnings=tuple(warnings))
        if curves.profile and self.solver.method == "auto":
            return replace(self, server=replace(server, profile=curves.profile))
        if curves.batch_slowdown is not None:
            return replace(self, server=replace(server, batch_slowdown=curves.batch_slowdown))
        raise TokenBudgetError(
            "--server batching needs a profile of the server, and the source has none. Give --profile FILE, from "
            "`tokenbudget profile`; --profile example, to try it; or --batch-slowdown. A vLLM sweep with "
            "latency_questions above 0 measures one."
        )

    @property
    def replica(self) -> Replica:
        return self.server.replica(self.workload.arrival_rate)

    @property
    def needs_simulation(self) -> bool:
        return self.workload.trace_files is not None or self.goal.p95_s is not None

    def at_rate(self, arrival_rate: float) -> "Setup":
        return replace(self, workload=replace(self.workload, arrival_rate=arrival_rate))

    def by_any_method(self) -> "Setup":
        """For another load or goal, at which the paper's own methods may not converge."""
        return replace(self, solver=replace(self.solver, method="auto"))

    def on_basis(self, basis: Basis) -> "Setup":
        return replace(self, solver=replace(self.solver, basis=basis))

    def as_options(self) -> Options:
        """The form in which a plan stores it."""
        server, workload, solver, goal = self.server, self.workload, self.solver, self.goal
        return Options.model_construct(
            server=server.kind,
            replicas=server.replicas,
            overhead=server.overhead_s,
            batch_slowdown=server.batch_slowdown,
            max_batch=server.max_batch,
            profile=server.profile,
            arrival_rate=workload.arrival_rate,
            mix=None if workload.mix is None else dict(workload.mix),
            prompt_tokens=workload.prompt_tokens,
            answer_tokens=workload.answer_tokens,
            arrivals=workload.trace_files,
            log=workload.log_files,
            where=workload.reader.where,
            method=solver.method,
            basis=solver.basis,
            max_budget=solver.max_budget,
            uniform=solver.uniform,
            follow_load=solver.follow_load,
            alpha=goal.alpha,
            max_latency=goal.mean_s,
            max_p95=goal.p95_s,
            min_accuracy=self.min_accuracy,
        )


def _with_limits_of(swept: Profile | None, logged: Profile) -> Profile:
    """A log that never filled the batch or the cache does not show them. What it ran unhindered fits, though."""
    if swept is None or logged.reach is None:
        return logged
    max_batch = swept.max_batch and max(swept.max_batch, round(logged.reach.in_flight))
    cache_tokens = swept.cache_tokens and max(swept.cache_tokens, round(logged.reach.cached_tokens))
    return logged.model_copy(
        update={"max_batch": logged.max_batch or max_batch, "cache_tokens": logged.cache_tokens or cache_tokens}
    )
