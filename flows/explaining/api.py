"""The change in the total's VaR and ES between two runs, split among the inputs that differ."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from cluster.job.config import Job
from cluster.job.variables import RISK
from cluster.store.reader import as_of
from compound.errors import MethodError, ModelError, ModelWarning
from compound.flat.batch import Batch
from compound.models.portfolio import Portfolio
from compound.models.spec import unknown
from compound.results import METHOD_NAMES, Estimated, Figures
from compound.solver import Solver

from ..config.loading import Config, load
from ..summary.cube import Cube, is_store
from .changes import Changes, Path
from .shapley import Design, Subset, inseparable

WAYS = ("cell", "parameter")
#: The row for what the models do not explain: another method, tolerance or release.
METHOD = "(method)"
SWEEP_LEFT_OUT = "This is the change in the model as written, without its sweep's grid, cases or draws."
# Models to solve, which is all the subsets of 10 changes; and of 6 where a solve can take a second.
_SOLVES, _SLOW_SOLVES = 1024, 64
# Two solves of one model may differ by their errors, and by this much of its figure through rounding.
_ROUNDING = 1e-12


def _figures(model: Portfolio, solver: Solver, level: float) -> Figures:
    figures = solver.figures(Batch(model), np.array([level]))
    if figures.failures:
        raise MethodError(figures.failures[0])
    return figures


def _VaR_and_ES(figures: Figures) -> Estimated:
    return Estimated(*np.reshape([getattr(figures, name) for name in RISK], (2, 2)))


def _solve(model: Portfolio | None, solver: Solver, level: float) -> Estimated:
    return Estimated(np.zeros(2), np.zeros(2)) if model is None else _VaR_and_ES(_figures(model, solver, level))


@dataclass(frozen=True)
class Side:
    """One of the two runs."""

    job: Job
    cube: Cube | None
    #: Whether the run has a sweep. It is the model as written that is explained.
    is_swept: bool

    @classmethod
    def of(cls, source: Config) -> "Side":
        if not is_store(source):
            job = load(source)
            return cls(job, None, job.sweep is not None)
        cube = Cube(str(source))
        if cube.status == "running":
            raise ModelError(f"{cube.location} is unfinished; run its config into it again, or give that config")
        return cls(Job.from_dict(cube.config | {"sweep": None}), cube, "sweep" in cube.config)

    def total(self, level: float) -> Estimated:
        if self.cube is None or self.is_swept:
            return _solve(self.job.portfolio, self.job.solver, level)
        stored = [self.cube.read(name, (-1, self.cube.levels.index(level))) for name in RISK]
        if np.isnan(stored[0]):
            raise ModelError(f"{self.cube.location} has no VaR for its total, so there is no change to explain")
        return Estimated(*np.reshape(stored, (2, 2)))

    @property
    def date(self) -> str | None:
        return as_of(self.cube.attributes) if self.cube else self.job.as_of


def _agree(first: Estimated, second: Estimated) -> bool:
    slack = np.nan_to_num(first.error) + np.nan_to_num(second.error)
    return bool(np.isclose(first.value, second.value, _ROUNDING, slack, equal_nan=True).all())


class Explanation:
    """Checks that two runs can be compared, and finds what differs. `table` then does the solving."""

    def __init__(self, old: Side, new: Side, by: str) -> None:
        if by not in WAYS:
            raise ModelError(unknown("way to split", by, WAYS), ["by"])
        if old.job.currency != new.job.currency and None not in (old.job.currency, new.job.currency):
            raise ModelError(f"the runs are in {old.job.currency} and in {new.job.currency}, so cannot be compared")
        if not (levels := set(old.job.levels) & set(new.job.levels)):
            raise ModelError(f"the runs share no level: they have {list(old.job.levels)} and {list(new.job.levels)}")
        self.old, self.new, self.level = old, new, max(levels)
        self.solver = new.job.solver if old.job.solver.method == new.job.solver.method else Solver.of()
        self.changes = Changes(old.job.portfolio, new.job.portfolio, by == "parameter")
        #: The inputs of each row. There is one, unless some cannot change alone.
        self.rows: list[list[Path]] = [[path] for path in self.changes.paths]

    @cached_property
    def _ends(self) -> list[Figures]:
        return [_figures(side.job.portfolio, self.solver, self.level) for side in (self.old, self.new)]

    @property
    def design(self) -> Design:
        quick = all(METHOD_NAMES[end.method.item()] == "inversion" for end in self._ends)
        return Design(len(self.rows), _SOLVES if quick else _SLOW_SOLVES)

    def _model(self, made: Subset) -> Portfolio | None:
        model = self.changes.model([path for row in made for path in self.rows[row]])
        if model is not None:
            self.solver.check(model)
        return model

    def _is_possible(self, made: Subset) -> bool:
        try:
            if 0 < len(made) < len(self.rows):
                self._model(made)
        except ModelError:
            return False
        return True

    def _join_inseparable(self) -> None:
        """Such as a splice's threshold and the start of its tail: a model with only one of them changed is invalid."""
        while made := next((made for made in self.design.subsets() if not self._is_possible(made)), None):
            first, *others = sorted(inseparable(made, len(self.rows), self._is_possible))
            for row in reversed(others):
                self.rows[first] = sorted([*self.rows[first], *self.rows.pop(row)], key=self.changes.paths.index)

    def table(self, progress: Callable[[int, int], None] = lambda done, total: None) -> pd.DataFrame:
        self._join_inseparable()
        before, after = totals = [side.total(self.level) for side in (self.old, self.new)]
        ends = list(map(_VaR_and_ES, self._ends))
        explained = self.old.job.solver.method == self.new.job.solver.method and all(map(_agree, totals, ends))
        if explained:  # so that the rows add up to the runs' own figures, to the last digit
            ends = totals
        design = self.design
        figures = {frozenset(): ends[0], frozenset(range(len(self.rows))): ends[1]}
        for done, made in enumerate(subsets := design.subsets()):
            progress(done, len(subsets))
            figures[made] = _solve(self._model(made), self.solver, self.level)
        values = np.hstack(design.shares(figures))
        names = [" + ".join(map(self.changes.name, row)) for row in self.rows]
        if not explained:
            with np.errstate(invalid="ignore"):
                rest = (after.value - ends[1].value) - (before.value - ends[0].value)
            values = np.vstack([values, [*rest, *sum(part.error for part in (*totals, *ends))]])  # type: ignore[misc]
            names.append(METHOD)
        frame = pd.DataFrame(values, pd.Index(names, name="input"), list(RISK))
        sides: dict[Any, Any] = {"old": before, "new": after}
        frame.attrs = {key: dict(zip(RISK, total.value.tolist(), strict=False)) for key, total in sides.items()}
        frame.attrs |= {"level": self.level, "exact": design.is_exact}
        return frame.sort_values("VaR", key=abs, ascending=False, kind="stable")

    def titles(self) -> dict[str, str]:
        """The rows that stand for something added or removed, with words that say so."""
        kinds = {self.changes.name(row[0]): self.changes.kind(row[0]) for row in self.rows if len(row) == 1}
        return {name: f"{name} ({kind})" for name, kind in kinds.items() if kind != "changed"}

    def remarks(self, frame: pd.DataFrame) -> list[str]:
        """How to read the table."""
        infinite = not np.isfinite(frame["ES"]).all()
        remarks = {
            "Each row is that change's effect, averaged over the orders in which the changes could be made.": True,
            "The orders are a sample, so the errors include half of a 95% interval.": not frame.attrs["exact"],
            f"{METHOD} is what the inputs do not explain: another method, tolerance or release.": METHOD in frame.index,
            "ES is infinite in some of these models, so its change cannot be split.": infinite,
            SWEEP_LEFT_OUT: self.old.is_swept or self.new.is_swept,
        }
        return [remark for remark, applies in remarks.items() if applies]


def explain(old: Config, new: Config, by: str = "cell") -> pd.DataFrame:
    """The change in the total's VaR and ES, split by Shapley values among the inputs that differ.

    `old` and `new` are stores or configs. `by` is "cell" or "parameter". There is a row for each input, and the
    columns `VaR`, `ES`, `VaR_error` and `ES_error`, at the highest level that both have. The rows add up to the
    change. `attrs` holds that `level`, the `old` and `new` totals, and whether the split is `exact` or sampled.
    """
    explanation = Explanation(Side.of(old), Side.of(new), by)
    if explanation.old.is_swept or explanation.new.is_swept:
        warnings.warn(SWEEP_LEFT_OUT, ModelWarning, stacklevel=2)
    return explanation.table()
