"""Several candidates, each with its own plan for one goal, side by side."""

from tokenbudget.comparing.comparer import compare
from tokenbudget.comparing.comparison import Candidate, Comparison

__all__ = ["Candidate", "Comparison", "compare"]
