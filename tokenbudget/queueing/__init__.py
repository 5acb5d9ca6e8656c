"""The paper's optimisation on plain arrays: servers, the objective, solvers, bounds, rounding and simulation."""
