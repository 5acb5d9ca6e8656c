"""Finds the answer that a response commits to, and compares it with the gold one."""

from tokenbudget.grading.verdict import DATASETS, Grade, grade

__all__ = ["DATASETS", "Grade", "grade"]
