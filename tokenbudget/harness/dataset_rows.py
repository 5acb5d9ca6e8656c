"""Where the datasets' rows come from: the hub, or TOKENBUDGET_DATA_DIR on nodes without a network."""

import json
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from tokenbudget.basics.errors import TokenBudgetError
from tokenbudget.basics.files import atomic_writer
from tokenbudget.rows.named_rows import QuestionRow, check_rows, read_row_file

AS_WRITTEN = {"keep_default_na": False, "na_values": [""]}  # for the datasets library: only an empty cell is missing
DATA_DIR = "TOKENBUDGET_DATA_DIR"
BBH_SUBTASKS = (
    *("boolean_expressions", "causal_judgement", "date_understanding", "disambiguation_qa", "dyck_languages"),
    *("formal_fallacies", "geometric_shapes", "hyperbaton", "logical_deduction_five_objects"),
    *("logical_deduction_seven_objects", "logical_deduction_three_objects", "movie_recommendation"),
    *("multistep_arithmetic_two", "navigate", "object_counting", "penguins_in_a_table"),
    *("reasoning_about_colored_objects", "ruin_names", "salient_translation_error_detection", "snarks"),
    *("sports_understanding", "temporal_sequences", "tracking_shuffled_objects_five_objects"),
    *("tracking_shuffled_objects_seven_objects", "tracking_shuffled_objects_three_objects", "web_of_lies"),
    "word_sorting",
)


@dataclass(frozen=True)
class Part:
    """One file under TOKENBUDGET_DATA_DIR, and the same rows on the hub."""

    file: str  # without its suffix
    hub_id: str
    config: str | None
    split: str
    columns: tuple[str, ...]
    may_be_blank: tuple[str, ...] = ()


_GPQA_COLUMNS = ("Question", "Correct Answer", "Incorrect Answer 1", "Incorrect Answer 2", "Incorrect Answer 3")
SOURCES = {
    "aime": [Part("aime/train", "gneubig/aime-1983-2024", None, "train", ("ID", "Question", "Answer"))],
    "aime24": [Part("aime24/train", "Maxwell-Jia/AIME_2024", None, "train", ("ID", "Problem", "Answer"))],
    "aime25": [Part("aime25/test", "math-ai/aime25", None, "test", ("id", "problem", "answer"))],
    "gsm8k": [Part("gsm8k/test", "openai/gsm8k", "main", "test", ("question", "answer"))],
    "gpqa": [Part("gpqa/gpqa_main", "Idavidrein/gpqa", "gpqa_main", "train", _GPQA_COLUMNS)],
    "gpqa_diamond": [Part("gpqa/gpqa_diamond", "Idavidrein/gpqa", "gpqa_diamond", "train", _GPQA_COLUMNS)],
    "cruxeval": [  # a function may take no argument
        Part("cruxeval/test", "cruxeval-org/cruxeval", None, "test", ("id", "code", "input", "output"), ("input",))
    ],
    "math500": [Part("math500/test", "HuggingFaceH4/MATH-500", None, "test", ("unique_id", "problem", "answer"))],
    "bbh": [Part(f"bbh/{name}", "SaylorTwift/bbh", name, "test", ("input", "target")) for name in BBH_SUBTASKS],
    "arc_challenge": [
        Part(
            "arc_challenge/test", "allenai/ai2_arc", "ARC-Challenge", "test", ("id", "question", "choices", "answerKey")
        )
    ],
}
# Other places where people keep GPQA, whose only split is "train".
_ALSO_AT = {"gpqa/gpqa_main": ("gpqa/train", "gpqa_main/train"), "gpqa/gpqa_diamond": ("gpqa_diamond/train",)}


def read_part(part: Part) -> list[QuestionRow]:
    folder = os.environ.get(DATA_DIR)
    return _from_folder(part, Path(folder).expanduser()) if folder else _from_hub(part)


def download(dataset: str, folder: Path) -> int:
    """Copy a dataset from the hub into `folder`, and return its number of rows."""
    count = 0
    for part in SOURCES[dataset]:
        rows = _from_hub(part)
        with atomic_writer(folder / f"{part.file}.jsonl") as file:
            file.writelines(json.dumps(row) + "\n" for row in rows)
        count += len(rows)
    return count


def _from_hub(part: Part) -> list[QuestionRow]:
    import datasets

    try:
        rows = datasets.load_dataset(part.hub_id, part.config, split=part.split)
        if lost_cells(rows.select_columns([name for name in part.columns if name in rows.column_names])):
            rows = datasets.load_dataset(part.hub_id, part.config, split=part.split, **AS_WRITTEN)
    except Exception as error:  # the hub's errors have no common base
        gated = (
            f"It is gated: accept its terms at https://huggingface.co/datasets/{part.hub_id} and run `hf auth login`. "
        )
        raise TokenBudgetError(
            f"Cannot load {part.hub_id} from the hub ({str(error).strip()[:200]}). "
            f"{gated if 'gpqa' in part.file else ''}"
            f"For a node without a network, run `tokenbudget download DIR` on one that has it, and set {DATA_DIR}=DIR."
        ) from error
    return _checked({f"row {number}": row for number, row in enumerate(rows, 1)}, part, part.hub_id)


def _from_folder(part: Part, folder: Path) -> list[QuestionRow]:
    names = (part.file, *_ALSO_AT.get(part.file, ()))
    paths = (folder / f"{name}{suffix}" for name in names for suffix in (".jsonl", ".csv"))
    path = next(filter(Path.is_file, paths), None)
    if path is None:
        gated = (
            " It is gated: accept its terms on the hub and run `hf auth login` first." if "gpqa" in part.file else ""
        )
        raise TokenBudgetError(
            f"{folder / part.file}.jsonl is missing. On a machine with a network, run `tokenbudget download {folder}` "
            f"to fetch {part.hub_id}, or unset {DATA_DIR} to load from the hub.{gated}"
        )
    return _checked(read_row_file(path, part.columns), part, str(path))


def lost_cells(table: Any) -> bool:
    """Whether the datasets library may have read a CSV cell such as None or NA as missing, as pandas does."""
    return table.info.builder_name == "csv" and any(column.null_count for column in table.data.columns)


def _checked(rows: dict[str, QuestionRow], part: Part, where: str) -> list[QuestionRow]:
    check_rows(rows, part.columns, where, part.may_be_blank)
    return [{column: row[column] for column in part.columns} for row in rows.values()]
