"""The inputs in which two portfolios differ, and the models between them that have only some of those changes.

It works on a portfolio's plain data, so it takes any part that a portfolio has.
"""

from collections.abc import Collection, Iterator
from typing import Any

import numpy as np

from compound.arrays import Floats
from compound.models.portfolio import Cell, Portfolio, select_cells

#: The keys that lead to an input. An item of a list has its name, or else its position.
Path = tuple[str | int, ...]

# Keys that choose the form of a part. Where one differs, the part's other keys mean other things.
_FORMS = ("family", "model", "name")
# Correlations that agree this closely differ only by the rounding of `_extended`.
_ROUNDING = 1e-9
_STAND_IN = {"frequency": {"family": "poisson", "mean": 1}, "severity": {"family": "exponential", "mean": 1}}


class _Named(dict[Any, Any]):
    """A list whose items are matched by name."""


class _Listed(dict[Any, Any]):
    """A list whose items are matched by position."""


def _tree(data: Any) -> Any:
    """Lists of parts become mappings. A list of numbers is one input."""
    if isinstance(data, dict):
        return {key: _tree(value) for key, value in data.items() if value != []}
    if not (isinstance(data, list) and all(isinstance(item, dict) for item in data)):
        return data
    if len({item.get("name") for item in data} - {None}) == len(data):
        return _Named({item["name"]: _tree(item) for item in data})
    return _Listed(enumerate(map(_tree, data)))


def _plain(tree: Any) -> Any:
    if isinstance(tree, _Named | _Listed):
        return [_plain(item) for item in tree.values()]
    return {key: _plain(value) for key, value in tree.items()} if isinstance(tree, dict) else tree


def _differences(old: Any, new: Any, path: Path, depth: float) -> Iterator[Path]:
    if old == new:
        return
    if isinstance(old or new, _Named):  # the first item of a list is a change of its own too
        old, new = old or _Named(), new or _Named()
    alike = isinstance(old, dict) and type(old) is type(new)
    if alike and isinstance(old, _Listed):
        alike = len(old) == len(new)
    elif alike and not isinstance(old, _Named):
        alike = all(old.get(key) == new.get(key) for key in _FORMS)
    if not alike or depth == 0:
        yield path
        return
    for key in new | old:
        yield from _differences(old.get(key), new.get(key), (*path, key), depth - 1)


def _mixed(old: Any, new: Any, paths: Collection[Path]) -> Any:
    """The old tree, with what the new one has at these paths. None stands for a part that is absent."""
    if not paths or () in paths:
        return new if paths else old
    inner: dict[Any, list[Path]] = {}
    for path in paths:
        inner.setdefault(path[0], []).append(path[1:])
    kind, old, new = type(old or new), old or {}, new or {}
    parts = ((key, _mixed(old.get(key), new.get(key), inner.get(key, ()))) for key in old | new)
    return kind({key: part for key, part in parts if part is not None}) or None


def _matrix(tree: Any) -> Floats | None:
    correlation = tree.get("dependence", {}).get("correlation")
    return np.array(correlation) if isinstance(correlation, list) else None


def _extended(own: Any, other: Any, names: list[str]) -> Floats | None:
    """One side's correlation matrix over the cells of both.

    A cell that it lacks depends on the shared cells as it does on the other side. That is always a valid matrix,
    and two sides that agree on the shared cells then agree on all.
    """
    if (matrix := _matrix(own)) is None:
        return None
    mine, theirs = list(own["cells"]), list(other["cells"])
    extra = [j for j, name in enumerate(theirs) if name not in own["cells"]]
    slopes, noise = np.zeros((len(extra), len(mine))), np.eye(len(extra))
    if extra and (known := _matrix(other)) is not None:
        shared = [j for j, name in enumerate(theirs) if name in own["cells"]]
        fitted = known[np.ix_(extra, shared)] @ np.linalg.pinv(known[np.ix_(shared, shared)], hermitian=True)
        slopes[:, [mine.index(theirs[j]) for j in shared]] = fitted
        noise = known[np.ix_(extra, extra)] - fitted @ known[np.ix_(shared, extra)]
    whole = np.block([[matrix, matrix @ slopes.T], [slopes @ matrix, slopes @ matrix @ slopes.T + noise]])
    whole /= np.sqrt(np.outer(whole.diagonal(), whole.diagonal()))
    order = [*mine, *(theirs[j] for j in extra)]
    positions = [order.index(name) for name in names]
    return np.clip((whole + whole.T) / 2, -1, 1)[np.ix_(positions, positions)]


class Changes:
    """`paths` are the inputs that differ: whole cells and other parts of the portfolio, or single parameters."""

    def __init__(self, old: Portfolio, new: Portfolio, by_parameter: bool) -> None:
        self._old, self._new = _tree(old.to_dict()), _tree(new.to_dict())
        self._names = list(self._old["cells"] | self._new["cells"])
        self._align_matrices()
        self._cells = [side.pop("cells") for side in (self._old, self._new)]
        self._built: dict[tuple[str, frozenset[Path]], tuple[Cell, bool]] = {}
        self.paths = [
            *_differences(self._cells[0], self._cells[1], ("cells",), np.inf if by_parameter else 1),
            *_differences(self._old, self._new, (), np.inf if by_parameter else 1),
        ]

    def _align_matrices(self) -> None:
        old, new = _extended(self._old, self._new, self._names), _extended(self._new, self._old, self._names)
        if old is not None and new is not None and np.allclose(old, new, rtol=0, atol=_ROUNDING):
            old = new
        for side, matrix in ((self._old, old), (self._new, new)):
            if matrix is not None:
                np.fill_diagonal(matrix, 1)
                side["dependence"]["correlation"] = matrix.tolist()

    @staticmethod
    def name(path: Path) -> str:
        """As a sweep spells it, such as fraud.severity.sigma."""
        return ".".join(map(str, path[1:] if path[0] == "cells" else path))

    def kind(self, path: Path) -> str:
        """Whether the input was added, removed or changed."""
        sides = [{"cells": cells} | rest for cells, rest in zip(self._cells, (self._old, self._new), strict=True)]
        for key in path:
            sides = [(side or {}).get(key) for side in sides]
        return "added" if sides[0] is None else "removed" if sides[1] is None else "changed"

    def _cell(self, name: str, paths: frozenset[Path]) -> tuple[Cell, bool]:
        """The cell, and whether it is present. For one that is not, a stand-in that other parts can still name."""
        if (name, paths) not in self._built:
            old, new = (side.get(name) for side in self._cells)
            present = _mixed(old, new, paths)
            stand_in = {"name": name, "labels": (old or new).get("labels", {}), **_STAND_IN}
            self._built[name, paths] = Cell.from_dict(_plain(present or stand_in)), present is not None
        return self._built[name, paths]

    def model(self, made: Collection[Path]) -> Portfolio | None:
        """The old portfolio with these changes made; None if it has no cell. An impossible one raises `ModelError`."""
        by_cell: dict[Any, set[Path]] = {}
        for path in made:
            if path[0] == "cells":
                by_cell.setdefault(path[1], set()).add(path[2:])
        cells, present = zip(*(self._cell(name, frozenset(by_cell.get(name, ()))) for name in self._names), strict=True)
        if not any(present):
            return None
        rest = _mixed(self._old, self._new, [path for path in made if path[0] != "cells"])
        whole = Portfolio.from_dict({"cells": cells, **_plain(rest or {})})
        return select_cells(whole, np.flatnonzero(present).tolist())
