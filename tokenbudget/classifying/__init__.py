"""Finds the task of a request that names none, from its words."""
