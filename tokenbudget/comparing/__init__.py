"""Several candidates, each with its own plan for one goal, side by side."""

from tokenbudget.comparing.comparer import compare
from tokenbudget.comparing.comparison import Ranking, Standing

__all__ = ["Ranking", "Standing", "compare"]
