"""A copula's correlation: one number, one within groups of cells and one across them, or a matrix."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from typing import Annotated, Any

import numpy as np
from pydantic import PlainValidator, TypeAdapter

from compound.arrays import Floats, Integers, Values
from compound.errors import ModelError
from compound.models.covers import Labelled
from compound.models.spec import Number, Rule, Spec, Text, unknown

# A matrix printed to a dozen digits may miss symmetry or semi-definiteness by this much.
_ROUNDING = 1e-10
# The nearest valid matrix only goes into a message, so it is sought to this many digits, for at most this much work.
_NEARLY, _MOST_WORK = 1e-4, 2e10

Matrix = tuple[tuple[float, ...], ...]


class Nested(Spec):
    """Two cells have the correlation `within` if they share the value of the label `by`, and otherwise `across`."""

    by: Text
    within: Number
    across: Number

    def _rules(self) -> Iterator[Rule]:
        for field in ("within", "across"):
            yield Rule(field, abs(getattr(self, field)) <= 1, "must be from -1 to 1", getattr(self, field))


def _correlation(data: Any) -> float | Nested | Matrix:
    if isinstance(data, Mapping) and "file" in data:
        raise ModelError("only a config can name a file; here, give the matrix in the order of the cells", ["file"])
    if isinstance(data, str) and data.lower().endswith((".csv", ".xlsx", ".parquet")):
        raise ModelError(f"to read a matrix from a table, write {{file: {data}}}")
    if isinstance(data, Mapping | Nested):
        return Nested.from_dict(data)
    matrix = isinstance(data, list | tuple) or np.ndim(data) > 0
    return TypeAdapter(tuple[tuple[Number, ...], ...] if matrix else Number).validate_python(data)


Correlation = Annotated[float | Nested | Matrix, PlainValidator(_correlation)]


def own_rules(correlation: Correlation) -> Iterator[Rule]:
    """What a correlation must meet, whatever the cells."""
    if isinstance(correlation, Nested):
        return
    if not isinstance(correlation, tuple):
        yield Rule("correlation", abs(correlation) <= 1, "must be from -1 to 1", correlation)
        return
    size = len(correlation)
    square = size > 0 and all(len(row) == size for row in correlation)
    yield Rule("correlation", square, "must be one number or a square matrix")
    matrix = np.array(correlation)
    row, column = np.unravel_index(abs(matrix - matrix.T).argmax(), matrix.shape)
    pair = (
        f"row {row + 1}, column {column + 1} has {matrix[row, column]:.12g} and its mirror {matrix[column, row]:.12g}"
    )
    yield Rule("correlation", abs(matrix - matrix.T).max() <= _ROUNDING, f"must be symmetric, but {pair}")
    row = abs(matrix.diagonal() - 1).argmax()
    need = f"must have 1 on its diagonal, but row {row + 1}, column {row + 1} has {matrix[row, row]:.12g}"
    yield Rule("correlation", abs(matrix[row, row] - 1) <= _ROUNDING, need)
    row, column = np.unravel_index(abs(matrix).argmax(), matrix.shape)
    need = f"must be from -1 to 1, but row {row + 1}, column {column + 1} has {matrix[row, column]:.12g}"
    yield Rule("correlation", abs(matrix[row, column]) <= 1 + _ROUNDING, need)
    if (least := np.linalg.eigvalsh(matrix)[0]) < -_ROUNDING * size:
        change = nearest_valid(matrix) - matrix
        row, column = np.unravel_index(abs(change).argmax(), change.shape)
        yield Rule(
            "correlation",
            False,
            f"must be positive semi-definite, but its smallest eigenvalue is {least:.3g}. The nearest valid matrix "
            f"is {np.linalg.norm(change):.3g} away in the Frobenius norm, and moves no entry by more than "
            f"{abs(change).max():.3g} (row {row + 1}, column {column + 1})",
        )


def nearest_valid(matrix: Floats) -> Floats:
    """The nearest correlation matrix in the Frobenius norm, by alternating projections (Higham 2002)."""
    nearest, correction = matrix, np.zeros_like(matrix)
    for _ in range(int(np.clip(_MOST_WORK / len(matrix) ** 3, 3, 500))):
        values, vectors = np.linalg.eigh(nearest - correction)
        definite = (vectors * np.maximum(values, 0)) @ vectors.T
        correction += definite - nearest
        nearest = np.where(np.eye(len(matrix), dtype=bool), 1.0, definite)
        if np.linalg.norm(nearest - definite) <= _NEARLY * np.linalg.norm(nearest - matrix):
            break
    return nearest


def check_cells(correlation: Correlation, cells: Sequence[Labelled]) -> None:
    """Raise `ModelError` unless the correlation says something of each pair of these cells."""
    if isinstance(correlation, tuple) and len(correlation) != len(cells):
        raise ModelError(f"must have a row for each of the {len(cells)} cells", ["correlation"])
    if isinstance(correlation, Nested):
        labels = dict.fromkeys(label for cell in cells for label in cell.labels)
        if correlation.by not in labels:
            raise ModelError(unknown("label", correlation.by, labels), ["correlation", "by"])
        for cell in cells:
            if correlation.by not in cell.labels:
                raise ModelError(
                    f"names the label {correlation.by!r}, which this cell lacks", ["correlation", "by"], cell.name
                )


def joint_rules(correlation: Correlation, cells: Sequence[Labelled]) -> Iterator[Rule]:
    """That one or two numbers make a positive semi-definite matrix for these cells."""
    if isinstance(correlation, Nested):
        least = _least_eigenvalue(correlation, np.bincount(group_numbers(correlation, cells)))
        need = "must make a positive semi-definite matrix for these groups: its smallest eigenvalue must be 0 or more"
        yield Rule("correlation", least >= -_ROUNDING * len(cells), need, least)
    elif not isinstance(correlation, tuple) and len(cells) > 1:
        need = f"must be at least {-1 / (len(cells) - 1):.6g} to be positive semi-definite for {len(cells)} cells"
        yield Rule("correlation", correlation * (len(cells) - 1) >= -1 - _ROUNDING, need)


def _least_eigenvalue(nested: Nested, sizes: Integers) -> Values:
    """Where it is negative. Only eigenvectors that are constant on each group can make it so."""
    size, count = np.array(list(Counter(sizes.tolist()).items())).T  # groups of one size are alike
    within, across = (
        np.asarray(value, float)[..., None] for value in np.broadcast_arrays(nested.within, nested.across)
    )
    own = np.nan_to_num(1 + (size - 1) * within - size * across)
    reduced = np.nan_to_num(across)[..., None] * np.sqrt(np.outer(size * count, size * count))
    reduced = reduced + own[..., None] * np.eye(len(size))
    return np.minimum(np.linalg.eigvalsh(reduced)[..., 0], np.where(count > 1, own, np.inf).min(axis=-1))


def group_numbers(nested: Nested, cells: Sequence[Labelled]) -> Integers:
    """For each cell, the number of its group, from 0."""
    numbers: dict[str, int] = {}
    return np.array([numbers.setdefault(cell.labels[nested.by], len(numbers)) for cell in cells])


def as_matrix(correlation: Correlation, cells: Sequence[Labelled]) -> Floats:
    pairs: Values = correlation
    if isinstance(correlation, Nested):
        groups = group_numbers(correlation, cells)
        pairs = np.where(groups[:, None] == groups, correlation.within, correlation.across)
    return np.where(np.eye(len(cells), dtype=bool), 1.0, pairs)
