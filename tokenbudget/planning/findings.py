"""What the planner has found, written down as a plan."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from tokenbudget.planning.cautions import cautions_for, source_warnings
from tokenbudget.planning.differences import AccuracyError, difference_interval
from tokenbudget.planning.plan import ByLoad, Figures, Interval, Plan, Simulated, TaskPlan, Uniform
from tokenbudget.planning.scenario import Scenario
from tokenbudget.planning.solution import Solution
from tokenbudget.planning.uncertainty import Uncertainty
from tokenbudget.policies.policy import Ladder
from tokenbudget.queueing.demand import Demand, Sizes
from tokenbudget.queueing.goal import Goal, Outcome


@dataclass(frozen=True)
class Findings:
    scenario: Scenario
    goal: Goal  # with the α that its limits imply
    solution: Solution
    uniform: Solution | None = None
    spread: Uncertainty = field(default_factory=Uncertainty)
    unplanned: dict[str, int] = field(default_factory=dict)
    fewest_replicas: int | None = None
    warnings: tuple[str, ...] = ()
    # To follow the load: each task's demand at each level of `in_flight` and at each rung, and how that does.
    in_flight: tuple[int, ...] = ()
    by_load: Sequence[Demand] = ()
    following: Outcome | None = None
    ladder: Ladder | None = None
    by_rung: Sequence[Demand] = ()

    def plan(self) -> Plan:
        scenario, solution, spread = self.scenario, self.solution, self.spread
        outcome, alpha, demands = solution.outcome, self.goal.alpha, scenario.demands(solution.budgets)
        cautions = cautions_for(scenario, solution, demands, self.goal)
        solver = replace(scenario.solver, basis=scenario.basis, follow_load=bool(self.in_flight))
        trace = scenario.workload.trace
        return Plan(
            tasks={name: self._task_plan(task, demands[task]) for task, name in enumerate(scenario.tasks)},
            objective=outcome.objective(alpha),
            continuous_objective=solution.continuous_objective or outcome.objective(alpha),
            accuracy=outcome.accuracy,
            mean_system_time_s=outcome.mean_s,
            mean_service_time_s=outcome.mean_service_time_s,
            utilisation=outcome.utilisation,
            intervals=spread.totals,
            best_uniform=Uniform.of(int(self.uniform.budgets[0]), self.uniform.outcome, alpha)
            if self.uniform
            else None,
            gain_interval=self._gain_interval(),
            fewest_replicas=self.fewest_replicas,
            options=replace(scenario.setup, goal=self.goal, solver=solver).as_options(),
            solver=solution.diagnostics,
            provenance=scenario.provenance,
            warnings=(*source_warnings(scenario), *spread.warnings, *cautions, *self.warnings),
            notes=(*scenario.notes, *spread.notes),
            figures_from=solution.outcome.figures_from,
            simulated=Simulated.of(solution.outcome),
            in_flight=self.in_flight,
            following=Figures.of(self.following, alpha) if self.following else None,
            ladder=self.ladder,
            unplanned=self.unplanned,
            fallback_share=scenario.unnamed_share,
            trace_fingerprint=trace.fingerprint if trace else None,
        )

    def _gain_interval(self) -> Interval | None:
        if self.uniform is None or not self.spread.totals:
            return None
        errors = [AccuracyError.of(self.scenario, each.budgets) for each in (self.solution, self.uniform)]
        if errors[0] is None or errors[1] is None:
            return None
        gain = self.solution.outcome.accuracy - self.uniform.outcome.accuracy
        # The uniform budget was chosen on the same data too, but once and not for each task.
        optimism = (
            self.spread.optimism
            * np.mean(self.solution.budgets != self.uniform.budgets)
            * (1 - 1 / len(self.scenario.tasks))
        )
        low, high = difference_interval(gain - optimism, errors[0], errors[1], paired=True)
        return low, max(high, gain)

    def _task_plan(self, task: int, demand: Demand) -> TaskPlan:
        scenario, continuous = self.scenario, self.solution.continuous
        response, lengths, budget = scenario.responses[task], demand.thought_lengths, int(demand.budgets[0])
        stored_lengths = None if lengths is None else tuple(np.minimum(lengths, scenario.solver.max_budget).round(2))
        return TaskPlan(
            budget=budget,
            continuous=budget if continuous is None else continuous[task],
            interval=self.spread.budgets.get(response.name),
            accuracy_interval=self.spread.accuracies.get(response.name),
            share=scenario.share[task],
            accuracy=demand.accuracy[0],
            service_time_s=demand.service_s[0],
            service_variance_s2=demand.variance_s2[0],
            thinking_tokens=self._thinking_tokens(task, demand),
            basis=response.basis,
            prompt_tokens=demand.prompt_tokens,
            answer_tokens=demand.answer_tokens[0],
            thought_lengths=stored_lengths,
            token_s=demand.token_s if lengths is not None and not scenario.server.counts_tokens else 0.0,
            sizes=None if demand.sizes == Sizes() else demand.sizes,
            by_load=ByLoad.of(self.by_load[task]) if self.by_load else None,
            by_rung=ByLoad.of(self.by_rung[task]) if self.by_rung else None,
        )

    def _thinking_tokens(self, task: int, demand: Demand) -> float | None:
        """None where thoughts may end early, and nothing says when."""
        response = self.scenario.responses[task]
        counted = {point.budget: point.thinking_tokens for point in response.curve.points}
        at_this_budget = counted.get(int(demand.budgets[0]))
        if not response.is_continuous and at_this_budget is not None:
            return at_this_budget
        if self.scenario.provenance.mode == "cap" and demand.thought_lengths is None and not any(counted.values()):
            return None
        return float(demand.thinking_tokens.mean())
