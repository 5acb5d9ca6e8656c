"""The solver against SciPy's SLSQP, and the simulator against Ciw."""

import subprocess
import sys
from pathlib import Path

import ciw
import numpy as np
from scipy.optimize import minimize

from benchmarks import timed, verdict
from tests.support.synthetic import random_menus, random_problem
from tokenbudget import simulate, solve
from tokenbudget.queueing import discrete
from tokenbudget.queueing.servers import Fifo
from tokenbudget.queueing.solvers import bracketed


def slsqp(problem):
    """With exact gradients, and budgets scaled so that it does not stop short."""
    scale = 1 / np.sqrt(problem.hessian_parts(problem.no_thinking)[0])
    stable = {
        "type": "ineq",
        "fun": lambda x: problem.coupling(x * scale)[0] - 1e-6,
        "jac": lambda x: -problem.server.load * problem.share * problem.c * scale,
    }
    found = minimize(
        lambda x: min(-problem.objective(x * scale), 1e12),
        problem.no_thinking,
        jac=lambda x: -problem.gradient(x * scale) * scale,
        bounds=[(0, problem.max_budget / each) for each in scale],
        constraints=[stable],
        method="SLSQP",
        options={"maxiter": 2000, "ftol": 1e-10},
    )
    return found.x * scale


def solving():
    large, medium = (random_problem(np.random.default_rng(0), tasks, alpha=30) for tasks in (10_000, 300))
    seconds, _ = timed(lambda: discrete.best_integers(large, bracketed(large).budgets), 5)
    verdict("10,000 tasks, to integer budgets", f"{seconds:.3f} s", "0.2 s", seconds <= 0.2)
    (ours, optimum), (theirs, budgets) = timed(lambda: bracketed(medium), 20), timed(lambda: slsqp(medium), 3)
    lead = medium.objective(optimum.budgets) - medium.objective(budgets)
    figures = f"{theirs / ours:.0f}× ({1000 * ours:.1f} ms against {theirs:.2f} s), J {lead:+.1e}"
    verdict("300 tasks against SLSQP", figures, "100×, J no worse", theirs >= 100 * ours and lead >= -1e-12)
    menus = random_menus(np.random.default_rng(0), 20, 16)
    seconds, _ = timed(lambda: discrete.best_points(menus, discrete.FormulaGoal(Fifo(0.1), 30)), 3)
    print(f"20 tasks of 16 measured points: {seconds:.2f} s")
    command = [Path(sys.executable).with_name("tokenbudget"), "solve", "paper"]
    seconds, _ = timed(lambda: subprocess.run(command, check=True, capture_output=True), 5)
    verdict("tokenbudget solve paper", f"{seconds:.2f} s", "1.5 s", seconds <= 1.5)


def simulating():
    plan, queries = solve("paper"), 50_000
    ours, _ = timed(lambda: simulate(plan, 1_000_000), 5)
    verdict("a million queries", f"{ours:.2f} s", "0.5 s", ours <= 0.5)
    traffic = plan.traffic()
    network = ciw.create_network(
        arrival_distributions=[ciw.dists.Exponential(plan.options.arrival_rate)],
        service_distributions=[ciw.dists.Empirical(traffic.service_s.tolist())],
        number_of_servers=[1],
    )
    theirs, _ = timed(lambda: ciw.Simulation(network).simulate_until_max_customers(queries), 2)
    ratio = 1_000_000 / ours / (queries / theirs)
    verdict("against Ciw", f"{ratio:.0f}× its {queries / theirs:,.0f} queries a second", "100×", ratio >= 100)


if __name__ == "__main__":
    solving()
    simulating()
