"""The gross annual losses of many cells, each on its own, evaluated together by the inversion kernel."""

import math
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from compound.arrays import Booleans, Floats, Integers
from compound.engines.inversion.delay.split import expandable
from compound.engines.inversion.gross import gross_tail, solved
from compound.engines.inversion.search import ANSWER
from compound.engines.inversion.workspace import node_numbers
from compound.engines.lattice.law import LatticeLaw
from compound.engines.lattice.mesh.atoms import BRIEFLY, Atoms
from compound.flat.batch import Batch
from compound.flat.cells import counts_of, losses_of
from compound.flat.moments import mean_accuracy
from compound.flat.program import pack
from compound.flat.records import POWER, Program, Records
from compound.flat.survival import cell_sf, clamped_sf
from compound.models.frequency import Fixed
from compound.models.portfolio import Cell, Portfolio
from compound.simd.elementary import exp, log
from compound.simd.jit import kernel
from compound.simd.lanes import WIDTH, following, largest, load, store

# A piece whose log has a density above this keeps over a quarter of its characteristic function at its own size.
_SHARP = 1.6
# That density is taken over steps of this much in log size.
_SHARP_STEP = 0.15
_ROUNDING = 2e-16
#: At a looser tolerance than this, a curve has no use for most of millions of atoms.
LOOSE = 3e-6
_PARTS = ("piece", "atom", "term")


class Values(NamedTuple):
    sf: Floats
    error: Floats


@kernel
def _one_loss_sf(program: Program, x: Floats, out: Floats) -> None:
    for row in range(x.shape[0]):
        points, cell = load(x, row * WIDTH), program.cells[row, 0]
        store(out, row * WIDTH, cell.mean * cell_sf(program, row, cell, points, log(points)))


@kernel
def _mark_sharp(pieces: Records, out: Floats) -> None:
    for row in range(pieces.shape[0]):
        for p in range(pieces.shape[1]):
            piece = pieces[row, p]
            if piece.weight > 0.0:
                log_x = np.log(piece.typical) + _SHARP_STEP * (node_numbers(0) - WIDTH / 2)
                sf = clamped_sf(piece, exp(log_x), log_x)
                if largest(sf - following(sf)) > _SHARP * _SHARP_STEP * piece.weight:
                    out[row, p] = piece.typical


class Alone:
    """Each cell of each set of a batch of independent cells, numbered in turn. Annual terms are not applied."""

    def __init__(self, batch: Batch) -> None:
        self._batch, self._lattices = batch, dict[tuple[int, float], LatticeLaw]()
        self._each = dict[int, Batch]()
        whole = pack(batch.stacked, batch.size)
        cells = whole.cells
        single = (cells["family"] == POWER) & (cells["size"] == -1) & (cells["first_term"] == cells["end_term"])
        # One call of a kernel takes rows of one shape.
        sizes = (cells[f"end_{part}"][0] - cells[f"first_{part}"][0] for part in _PARTS)
        shapes = list(zip(single.all(axis=0).tolist(), *(size.tolist() for size in sizes), strict=True))
        self._single, self._programs = [], []
        kinds, rows = np.zeros((2, *cells.shape), dtype=int)
        for kind, shape in enumerate(dict.fromkeys(shapes)):
            own = np.flatnonzero([other == shape for other in shapes])
            kinds[:, own], rows[:, own] = kind, np.arange(batch.size * own.size).reshape(batch.size, -1)
            self._single.append(shape[0])
            self._programs.append(_one_a_row(whole, own, shape[1:]))
        self._kind, self._row = kinds.ravel(), rows.ravel()

    @classmethod
    def of(cls, cells: Sequence[Cell]) -> "Alone":
        return cls(Batch(Portfolio.model_construct(cells=tuple(cells), dependence=None)))

    def __len__(self) -> int:
        return self._kind.size

    def has_annual_terms(self, owner: int) -> bool:
        return self._batch.base.cells[owner % len(self._batch.base.cells)].annual is not None

    def cell(self, owner: int) -> Cell:
        row, position = divmod(owner, len(self._batch.base.cells))
        return self._batch.model(row).cells[position]

    def _gross(self, owner: int) -> Batch:
        if owner not in self._each:
            self._each[owner] = Batch(Portfolio(cells=(self.cell(owner).model_copy(update={"annual": None}),)))
        return self._each[owner]

    def _by_kind(self, owners: Integers) -> Iterator[tuple[int, Integers, Program]]:
        for kind, program in enumerate(self._programs):
            if (own := np.flatnonzero(self._kind[owners] == kind)).size:
                rows = self._row[owners[own]]
                yield kind, own, Program._make([*(field.take(rows, axis=0) for field in program[:-1]), program.spectra])

    def answers(self, owners: Integers, targets: Floats, tolerance: float, nodes: int, quantiles: bool) -> Records:
        """The kernel's answers for a row of targets for each owner."""
        answers = np.zeros(targets.shape, ANSWER)
        for _, own, program in self._by_kind(owners):
            answers[own] = solved(program, targets[own], quantiles, tolerance, nodes)[0]
        return answers

    def sf(self, owners: Integers, x: Floats, tolerance: float, nodes: int) -> Values:
        """At a row of points for each owner. A cell of at most one loss is exact, and takes whole panels only."""
        sf, error = np.empty((2, *x.shape))
        for kind, own, program in self._by_kind(owners):
            if self._single[kind]:
                found = np.empty((own.size, WIDTH))
                _one_loss_sf(program, x[own], found)
                sf[own], error[own] = found, _ROUNDING * found
            elif not program.pieces.size:  # inversion has nothing to offer for atoms alone
                sf[own], error[own] = self.sf_by_lattice(owners[own], x[own], tolerance, 0 * x[own])
            else:
                answers, _ = solved(program, x[own], False, tolerance, nodes)
                lost = np.isnan(answers["x"] + answers["sf_error"])
                sf[own], error[own] = np.where(lost, 0.5, answers["sf"]), np.where(lost, 1.0, answers["sf_error"])
        return Values(sf, error)

    def sf_by_expansion(self, owners: Integers, x: Floats, tolerance: float) -> Values:
        """For cells whose losses end at a limit. The error is NaN where that does not apply."""
        sf, error = np.full((2, *x.shape), np.nan)
        for owner in np.unique(owners[self.has_atoms[owners]]).tolist():
            if expandable(self._gross(owner).base):
                own = owners == owner
                tail, _ = gross_tail(self._gross(owner), x[own].ravel(), tolerance, expanded=True)
                sf[own], error[own] = np.reshape([tail.sf, tail.sf_error], (2, -1, x.shape[1]))
        return Values(sf, error)

    def sf_by_lattice(self, owners: Integers, x: Floats, tolerance: float, allowed: Floats) -> Values:
        """To the tolerance, or to the error that is `allowed` at each point if that is more."""
        sf, error = np.empty((2, *x.shape))
        for owner in np.unique(owners).tolist():
            own = owners == owner
            found = self.lattice(owner, tolerance).sf_within(x[own].ravel(), allowed[own].ravel())
            sf[own], error[own] = np.reshape(found, (2, -1, x.shape[1]))
        return Values(sf, error)

    def area(self, owner: int, low: float, high: float, tolerance: float) -> Floats:
        """Under the survival function between two losses, and its error. `high` may be infinite."""
        if self._single[self._kind[owner]]:
            cell = self.cell(owner)
            losses, chance = losses_of(cell), counts_of(cell).moments()[0]
            area, up_to_high = losses.integral([low, 0.0], high)
            return chance * np.array([area, mean_accuracy(losses) * up_to_high])
        tail = self.lattice(owner, tolerance).tail(np.array([low, high] if high < math.inf else [low]))
        beyond = np.diff(tail.limited_mean)[0] if high < math.inf else tail.stop_loss[0]
        return np.array([beyond, tail.stop_loss_error.sum()])

    def lattice(self, owner: int, tolerance: float) -> LatticeLaw:
        """For the points at which inversion does not converge."""
        if (owner, tolerance) not in self._lattices:
            listing = BRIEFLY if tolerance > LOOSE else 1.0
            self._lattices[owner, tolerance] = LatticeLaw(self._gross(owner).base, tolerance, listing)
        return self._lattices[owner, tolerance]

    def _program_row(self, owner: int) -> tuple[Program, int]:
        return self._programs[self._kind[owner]], int(self._row[owner])

    def kinks(self, owner: int) -> tuple[float, list[float]]:
        """The least loss above 0, and the sizes at which the density of a loss may jump."""
        program, row = self._program_row(owner)
        pieces, atoms = program.pieces[row], program.atoms[row]
        used = pieces["weight"] > 0
        starts, stops = pieces["lower"][used].tolist(), pieces["upper"][used].tolist()
        if atoms.size:
            starts += [atoms["value"][(atoms["weight"] > 0) & (atoms["value"] > 0)].min(initial=np.inf)]
        return min(starts, default=np.inf), starts + stops

    @cached_property
    def _sharp(self) -> list[Floats]:
        marks = [np.zeros(program.pieces.shape) for program in self._programs]
        for program, out in zip(self._programs, marks, strict=True):
            _mark_sharp(program.pieces, out)
        return marks

    def teeth(self, owner: int) -> Floats:
        """The sizes at which losses are concentrated: sums of such losses make a comb."""
        program, row = self._program_row(owner)
        atoms, sharp = program.atoms[row], self._sharp[self._kind[owner]][row]
        sizes = np.append(sharp, atoms["value"][atoms["weight"] > 0]) if atoms.size else sharp
        return sizes[sizes > 0]

    @cached_property
    def has_atoms(self) -> Booleans:
        """Whether a loss has any above 0."""
        found = np.zeros(len(self), dtype=bool)
        for kind, program in enumerate(self._programs):
            found[self._kind == kind] = (program.atoms["value"] * program.atoms["weight"]).any(axis=1)
        return found

    def atoms(self, owner: int, top: float, tolerance: float) -> Atoms:
        """The annual loss's atoms above 0, at least up to `top`."""
        if not self.has_atoms[owner]:
            return Atoms.none()
        if self._single[self._kind[owner]]:
            cell = self.cell(owner)
            return Atoms(losses_of(cell).values, losses_of(cell).probs * counts_of(cell).moments()[0])
        return self.lattice(owner, tolerance).listed_atoms(top)


def one_loss(cell: Cell) -> Cell:
    """A cell whose year is one of this cell's losses."""
    return cell.model_copy(update={"frequency": Fixed(n=1), "annual": None})


def _one_a_row(whole: Program, positions: Integers, sizes: Sequence[int]) -> Program:
    """The program in which each of these cells, in each set, is a set of its own."""
    cells = whole.cells.take(positions, axis=1).reshape(-1, 1)
    parts = {}
    for part, size in zip(_PARTS, sizes, strict=True):
        columns = whole.cells[f"first_{part}"][0, positions, None] + np.arange(size)
        parts[f"{part}s"] = getattr(whole, f"{part}s").take(columns, axis=1).reshape(len(cells), size)
        cells[f"first_{part}"], cells[f"end_{part}"] = 0, size
    factors, loadings = (field.repeat(positions.size, axis=0) for field in (whole.factors, whole.loadings))
    return whole._replace(cells=cells, factors=factors, loadings=loadings, **parts)
