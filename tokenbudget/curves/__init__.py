"""Accuracy and latency curves, with their uncertainty."""

from tokenbudget.curves.fitting import Fittable, as_curves, fit
from tokenbudget.curves.task_curve import Curves, Point, TaskCurve

__all__ = ["Curves", "Fittable", "Point", "TaskCurve", "as_curves", "fit"]
