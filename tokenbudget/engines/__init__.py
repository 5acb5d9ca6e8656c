"""One thin adapter for each engine that the budget rule drives."""
