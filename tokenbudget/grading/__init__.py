"""Finds the answer that a response commits to, and compares it with the gold one."""

from tokenbudget.grading.verdict import DATASETS, KINDS, Grade, check_gold, grade, is_same_answer, read_answer

# Raised whenever a response could get another verdict: stored answers are then graded again.
VERSION = 5

__all__ = ["DATASETS", "KINDS", "VERSION", "Grade", "check_gold", "grade", "is_same_answer", "read_answer"]
