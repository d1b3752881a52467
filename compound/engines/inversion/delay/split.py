"""Splits each loss at its only atom above 0, and calls the kernel."""

import math

import numpy as np

from compound.arrays import Floats
from compound.engines.inversion.delay.search import solve_expanded
from compound.engines.inversion.delay.terms import TERM_DAMPING, Split, new_ladder
from compound.engines.inversion.search import ANSWER
from compound.engines.inversion.workspace import SKETCH, workspace
from compound.flat.cells import counts_of, losses_of
from compound.flat.records import Program, Records
from compound.models.families.base import breaks
from compound.models.portfolio import Portfolio
from compound.numerics.thresholds import SAME_ATOM

# With more losses a year than this that end below the limit, the kinks are weak, and the plain series is quicker.
_MOST_PARTIAL = 30.0
# With more that reach it, the terms cancel.
_MOST_FULL = 30.0
# A constant below 0 by this share of the atom is rounding.
_ROUNDING = 1e-9


def expandable(model: Portfolio) -> bool:
    """Whether the expansion is worth trying: on one cell or Poisson cells, with terms on each loss and no factors."""
    if model.dependence is not None or not any(cell.per_loss for cell in model.cells):
        return False
    return len(model.cells) == 1 or all(
        counts.poisson and not counts.values.size for counts in map(counts_of, model.cells)
    )


def _family_ends(model: Portfolio, sets: int) -> Floats:
    """With axes (set, piece): where each piece would end if nothing cut its family short."""
    pieces = [piece for cell in model.cells for piece in losses_of(cell).pieces]
    ends = [np.broadcast_to(piece.offset + piece.slope * breaks(piece.family)[-1], sets) for piece in pieces]
    return np.reshape(ends, (len(pieces), sets)).T


def _split(model: Portfolio, program: Program) -> Split:
    """The pieces that end at the limit run on in S0. S1 takes that back, and puts in the pieces that start later."""
    cells, pieces, atoms = program.cells, program.pieces, program.atoms
    # With axes (piece or atom, cell): which belongs to which.
    of_piece, of_atom = (
        np.repeat(np.eye(cells.shape[1]), cells[f"end_{kind}"][0] - cells[f"first_{kind}"][0], axis=0)
        for kind in ("piece", "atom")
    )
    places = np.where(atoms["weight"] > 0, atoms["value"], 0.0)
    limit = places.max(axis=1, keepdims=True, initial=0.0)
    full = np.where(places > 0, atoms["weight"], 0.0) @ of_atom
    limited = (full @ of_piece.T > 0) & (pieces["weight"] > 0)
    slack = SAME_ATOM * (limit + abs(pieces["offset"]))
    later = limited & (pieces["lower"] >= limit - slack)
    cut = limited & ~later & (abs(pieces["upper"] - limit) <= slack)

    smooth = pieces.copy()
    smooth["floor"] = np.where(cut, pieces["below"], pieces["floor"])  # a cdf ends at 1, and a survival function at 0
    smooth["upper"] = np.where(cut, _family_ends(model, len(limit)), pieces["upper"])
    beyond = np.where(cut, pieces["gain"] * (pieces["floor"] - smooth["floor"]), 0.0)
    moved = np.where(later, pieces["weight"], 0.0)
    smooth["lower"] = np.where(pieces["lower"] > SAME_ATOM * abs(pieces["offset"]), pieces["lower"], 0.0)
    smooth["weight"] += beyond - moved

    delayed = smooth.copy()
    for name in ("offset", "upper"):
        delayed[name] -= limit
    delayed["lower"] = np.where(pieces["lower"] > limit + slack, pieces["lower"] - limit, 0.0)
    delayed["weight"] = np.where(delayed["upper"] > 0, beyond + moved, 0.0)
    constants = full + (moved - beyond) @ of_piece

    suits = ((places == 0) | (places >= limit * (1 - SAME_ATOM))).all(axis=1)
    suits &= (cells["mean"] * ((pieces["weight"] - moved) @ of_piece)).sum(axis=1) <= _MOST_PARTIAL
    rate = (cells["mean"] * full).sum(axis=1)
    suits &= (rate > 0) & (rate <= _MOST_FULL)
    # If S0 falls below 0, a negative binomial's generating function may have a pole to the right of the nodes.
    suits &= ((cells["odds"] <= 0) | (constants >= -_ROUNDING * full)).all(axis=1)

    count = cells[:, 0].copy()  # Poisson cells add up to one
    count["size"], count["mean"] = cells["size"].sum(axis=1), cells["mean"].sum(axis=1)
    no_atoms = atoms.copy()
    no_atoms["weight"] = 0.0
    return Split(
        program._replace(pieces=smooth, atoms=no_atoms),
        delayed,
        np.where(later, -1.0, 1.0),
        constants,
        np.where(suits, limit[:, 0], math.nan),
        rate / count["mean"],
        count,
    )


def expand(model: Portfolio, program: Program, targets: Floats, quantiles: bool, tolerance: float) -> Records:
    """An `ANSWER` for each set and target of an `expandable` model, as the plain kernel gives them."""
    with np.errstate(all="ignore"):
        split = _split(model, program)
    answers = np.zeros((len(targets), targets.shape[1] + 1), ANSWER)
    answers["x"] = math.nan
    if not np.isnan(split.limits).all():
        ladder = new_ladder()
        sketches, work = np.zeros(program.pieces.shape[1], SKETCH), workspace(TERM_DAMPING)
        solve_expanded(program, split, targets, quantiles, tolerance, work, sketches, ladder, answers)
    return answers[:, :-1]
