"""Harness outputs and users' tables in, tidy frames out."""

from tokenbudget.measurements.frames import Measurements
from tokenbudget.measurements.sources import Source, load

__all__ = ["Measurements", "Source", "load"]
