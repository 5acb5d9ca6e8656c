"""The folder of a sweep with candidates, in which each has a folder of its own."""

from pathlib import Path
from typing import Annotated, Literal

from pydantic import Field

from tokenbudget.basics.errors import TokenBudgetError
from tokenbudget.basics.stored import Stored, read_stored

CANDIDATES_FILE = "candidates.json"


class CandidateList(Stored):
    format: Literal[1] = 1
    names: tuple[Annotated[str, Field(pattern=r"^\w[^/\\]*$")], ...]


def candidates_in(folder: Path) -> dict[str, Path]:
    """Nothing for any other source."""
    if not (folder / CANDIDATES_FILE).is_file():
        return {}
    return {
        name: folder / name
        for name in read_stored(CandidateList, folder / CANDIDATES_FILE, "a list of candidates").names
    }


def refuse_to_pool(folder: Path) -> None:
    if candidates := candidates_in(folder):
        raise TokenBudgetError(
            f"{folder} holds the candidates {', '.join(candidates)}. Name one of their folders, or run "
            "`tokenbudget compare` on it."
        )
