"""The budget rule on token ids, and one thin adapter for each engine."""
