"""The total's mean. ES needs it from the same states as the limited mean, so that their errors in the body cancel."""

import math
from typing import NamedTuple

import numpy as np

from compound.arrays import Floats
from compound.engines.insured.book import Book
from compound.engines.insured.layer.joints import mean_chi
from compound.engines.insured.states import CERTAIN, States
from compound.results import Estimated

# Of the integrals of a loss.
_QUADRATURE_ERROR = 1e-14


class Mean(NamedTuple):
    #: For each row of the states' weights.
    rows: Floats
    #: Of all but the states.
    error: float


def mean_of(book: Book, states: States, allowed: float = 0.0) -> Mean:
    """Each treaty may have the error `allowed`."""
    straight = book.straightened()
    rows, error = np.zeros(len(states.weights)), 0.0
    for source in straight.sources:
        if math.isinf(one_loss := sum(share * part.mean(part.kept) for share, part in source.parts)):
            return Mean(np.append(math.inf, 0 * rows[1:]), 0.0)
        rows += one_loss * (states.weights @ states.mean_counts(source))
    error = _QUADRATURE_ERROR * rows[0]
    for t in range(len(book.treaties)):
        more, own = mean_chi(book, t, states, allowed)
        rows, error = rows + more, error + own
    rows[0] = max(rows[0], 0.0)
    return Mean(rows, error)


def independent_mean(book: Book) -> Estimated:
    """Each treaty has its own mean, so only a copula on the counts within one would change it."""
    rows, error = mean_of(book, CERTAIN)
    return Estimated(rows, np.array([error]))


class Means:
    """`mean_of` one book. Each is kept until a closer one is wanted."""

    def __init__(self, book: Book) -> None:
        self._book = book
        # With the error that each was allowed.
        self._kept: dict[States, tuple[Mean, float]] = {}

    def __call__(self, states: States, allowed: float) -> Mean:
        mean, asked = self._kept.get(states, (None, math.inf))
        if mean is None or (mean.error > allowed and asked > allowed):
            self._kept[states] = (mean := mean_of(self._book, states, allowed)), allowed
        return mean
