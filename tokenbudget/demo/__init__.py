"""A toy reasoning model and its three synthetic tasks. Its numbers say nothing about any real model."""

from pathlib import Path

MODEL = Path(__file__).parent / "model"
