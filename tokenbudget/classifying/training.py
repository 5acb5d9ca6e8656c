"""Fits a classifier to a file of requests with tasks, and says how far to trust it.

Each task's score is a ridge regression on 1 for its own examples and 0 for the others. It has no intercept, so a
request that shares few words with any example scores near 0 for all, however few tasks there are.
"""

import json
from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from sklearn.linear_model import Ridge

from tokenbudget.basics.errors import TokenBudgetError
from tokenbudget.basics.names import find_task
from tokenbudget.chats.request_file import read_chat_requests
from tokenbudget.classifying.classifier import MOST_WEIGHTS, Classifier
from tokenbudget.classifying.features import HashedWords, Hashes, weighted, words_of

MOST_BUCKETS, MOST_EXAMPLES = 2**16, 1000  # the latter of each task
FOLDS, RIDGE = 10, 0.3
TURNED_AWAY = 0.03  # of the examples, cross-validated, which sets the least score
LEAST_SCORES = (0.1, 0.5)  # its range
FEW_EXAMPLES, OFTEN = 20, 0.1


def train(path: Path, tasks: Collection[str]) -> tuple[Classifier, list[str]]:
    """A classifier for a policy's `tasks`, and warnings."""
    warnings: list[str] = []
    examples = _examples(path, tasks, warnings)
    names = list(examples)
    words = [each for own in examples.values() for each in own]
    labels = np.repeat(np.arange(len(names)), [len(own) for own in examples.values()])
    scores = _cross_validated(words, labels, len(names))
    least_score = float(np.clip(np.quantile(scores.max(axis=1), TURNED_AWAY), *LEAST_SCORES))
    guesses = [names[own.argmax()] if own.max() >= least_score else None for own in scores]
    pairs = Counter(zip((names[label] for label in labels), guesses, strict=True))
    classifier = Classifier(
        tasks=tuple(names),
        least_score=least_score,
        right_share=sum(count for (true, guess), count in pairs.items() if guess == true) / len(words),
        wrong_share=sum(count for (true, guess), count in pairs.items() if guess not in (true, None)) / len(words),
        **Classifier.packed(*_fitted(words, labels, len(names))),
    )
    return classifier, [*warnings, *_weak_spots(pairs, {task: len(examples.get(task, ())) for task in tasks}, path)]


def _examples(path: Path, tasks: Collection[str], warnings: list[str]) -> dict[str | None, list[HashedWords]]:
    """Requests with the same words count once, as an agent's steps do, or each would be its own test."""
    requests, known = read_chat_requests(path), {}
    for name in {each.task for each in requests if each.task}:
        with suppress(TokenBudgetError):
            known[name] = find_task(name, tasks, str(path))
    if not known:
        raise TokenBudgetError(f"{path} has no request whose `task` is one of the plan's: {', '.join(tasks)}.")
    if unnamed := sum(not each.task for each in requests):
        warnings.append(f"{path}: {unnamed:,} requests name no task, and teach the classifier nothing.")
    if others := sorted({each.task for each in requests if each.task} - known.keys()):
        warnings.append(f"The plan has no task {', '.join(others[:10])}. Requests like those get the fallback.")
    bodies: dict[str | None, dict[str, Any]] = defaultdict(dict)
    for request in (each for each in requests if each.task):
        bodies[known.get(str(request.task))][json.dumps(request.body)] = request.body
    rng, examples, is_a_question = np.random.default_rng(0), {}, _short_questions(bodies)
    for task in sorted(bodies, key=lambda name: name or ""):
        distinct = sorted(bodies[task])
        found: dict[bytes, HashedWords] = {}
        for index in rng.permutation(len(distinct)):
            words = words_of(bodies[task][distinct[index]], partial(is_a_question, task))
            found.setdefault(np.concatenate(words).tobytes(), words)
            if len(found) == MOST_EXAMPLES:
                break
        examples[task] = list(found.values())
    return examples


def _short_questions(bodies: Mapping[str | None, Mapping[str, Any]]) -> Callable[[str | None, Hashes], bool]:
    """Tells a short new question from a follow-up: the other examples' last turns predict its task."""
    lasts: dict[tuple[str | None, bytes], Hashes] = {}
    is_needed = False
    for task, own in bodies.items():
        for _, body in sorted(own.items())[:MOST_EXAMPLES]:
            last = words_of(body, lambda words: True).question
            is_needed = is_needed or not np.array_equal(last, words_of(body).question)
            lasts[task, last.tobytes()] = last
    if not is_needed:
        return lambda task, words: False
    labels = np.array([list(bodies).index(task) for task, _ in lasts])
    scores = _cross_validated([HashedWords(words, words[:0]) for words in lasts.values()], labels, len(bodies))
    telling = {key for key, own, label in zip(lasts, scores, labels, strict=True) if own[label] >= LEAST_SCORES[1]}
    return lambda task, words: (task, words.tobytes()) in telling


def _fitted(words: Sequence[HashedWords], labels: NDArray[np.intp], tasks: int) -> tuple[NDArray[Any], NDArray[Any]]:
    """Each bucket's rarity, and its weight for each task."""
    buckets = min(MOST_BUCKETS, MOST_WEIGHTS // (1 + tasks))
    seen_in = np.bincount(np.concatenate([np.unique(np.concatenate(each) % buckets) for each in words]), None, buckets)
    rarity = np.log((1 + len(words)) / (1 + seen_in)).astype(np.float32)
    regression = Ridge(RIDGE, fit_intercept=False, solver="sparse_cg").fit(
        _matrix(words, rarity), np.eye(tasks)[labels]
    )
    return rarity, regression.coef_.reshape(tasks, -1).T


def _matrix(words: Sequence[HashedWords], rarity: NDArray[Any]) -> Any:
    parts = [(row, *weighted(hashes, rarity)) for row, each in enumerate(words) for hashes in each]
    rows = np.concatenate([np.full(len(buckets), row) for row, buckets, _ in parts])
    columns, values = (np.concatenate([part[index] for part in parts]) for index in (1, 2))
    return sparse.csr_matrix((values, (rows, columns)), shape=(len(words), len(rarity)))


def _cross_validated(words: Sequence[HashedWords], labels: NDArray[np.intp], tasks: int) -> NDArray[np.float64]:
    """Each example's scores, from a fit that did not see it."""
    scores, firsts = np.zeros((len(words), tasks)), dict[bytes, int]()
    # One question under several system prompts stays within one fold, if there are questions enough.
    folds = np.array([firsts.setdefault(each.question.tobytes(), len(firsts)) for each in words]) % FOLDS
    folds = folds if len(firsts) >= FOLDS else np.arange(len(words)) % FOLDS
    for fold in np.unique(folds) if len(words) > 1 else ():
        seen, unseen = np.flatnonzero(folds != fold), np.flatnonzero(folds == fold)
        rarity, weights = _fitted([words[row] for row in seen], labels[seen], tasks)
        scores[unseen] = _matrix([words[row] for row in unseen], rarity) @ weights
    return scores


def _weak_spots(pairs: Counter[tuple[str | None, str | None]], counts: dict[str, int], path: Path) -> Iterator[str]:
    if missing := [task for task, count in counts.items() if not count]:
        yield f"{path} has no examples of {', '.join(missing)}, so only requests that name those get their budgets."
    if few := [f"{task} ({count})" for task, count in counts.items() if 0 < count < FEW_EXAMPLES]:
        yield f"{path} has few examples of {', '.join(few)}. Give each task {FEW_EXAMPLES} at least, and better 60."
    for (true, guess), count in pairs.items():
        if true and guess and true != guess and count >= OFTEN * counts[true]:
            yield (
                f"The classifier confuses two tasks: {count / counts[true]:.0%} of {true} are taken for {guess}. "
                "Add examples, merge the two, or have clients name them."
            )
