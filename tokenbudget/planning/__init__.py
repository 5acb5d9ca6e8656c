"""From curves to a plan, and what follows from one: simulations, trade-offs and a policy to deploy."""

from tokenbudget.planning.plan import Plan, TaskPlan
from tokenbudget.planning.plan_options import Options, SolveOptions
from tokenbudget.planning.planner import plan_for, solve
from tokenbudget.planning.policy import policy
from tokenbudget.planning.simulator import Simulation, simulate
from tokenbudget.planning.tradeoffs import frontier, plans_by_rate
from tokenbudget.policies.policy import Policy

__all__ = [
    "Options",
    "Plan",
    "Policy",
    "Simulation",
    "SolveOptions",
    "TaskPlan",
    "frontier",
    "plan_for",
    "plans_by_rate",
    "policy",
    "simulate",
    "solve",
]
