"""The budget rule on token ids, for any engine."""
