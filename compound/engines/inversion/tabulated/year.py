"""One cell's gross annual loss on panels in log x, as accurate as a quantile of the portfolio needs it.

Neither of the other two tabulators serves.
`numerics/curves` fits a function that has all its digits, while the series' values have errors that more nodes lessen.
`copula/cells/panels` prices an error as if the cell's rank could be anywhere. Here the cells are independent, so among
small losses only the error in the area is of the first order, and the series' limited means measure that.
"""

import math
from typing import NamedTuple

import numpy as np

from compound.arrays import Floats, Values
from compound.engines.inversion.gross import solved, within_reach
from compound.engines.inversion.search import ANSWER
from compound.engines.inversion.workspace import FEWEST_NODES
from compound.flat.cells import as_one_loss, counts_of, losses_of
from compound.flat.losses import Losses, Piece
from compound.flat.program import pack
from compound.flat.records import Records
from compound.models.families.tabulated import Tabulated
from compound.models.insurance import segments_of
from compound.models.portfolio import Cell, Portfolio
from compound.numerics.curves.tabulate import from_values
from compound.numerics.filter import FILTER_CENTRE
from compound.numerics.lobatto import NODES, WEIGHTS
from compound.numerics.panels import LOBATTO
from compound.numerics.thresholds import SAME_ATOM

# The first panels' width in log size. A kink within this distance of an edge gets no edge of its own.
_FIRST_WIDTH, _SAME_EDGE = 1.2, 1e-6
_MOST_ROUNDS, _MOST_PANELS, _MOST_NODES = 10, 60, 1024
# The kernel works to this share of the tolerance.
_KERNEL_SHARE = 0.05
# What a small panel may cost, and a large one, as shares of what the cell may. The first serves the least losses too.
_SMALL_SHARE, _LARGE_SHARE = 0.2, 0.7
#: A panel that reaches above this share of the quantile is large: its losses may decide the total by themselves.
LARGE = 0.05
# Losses whose log has a density above this may make a comb of the year's sum.
_SHARP = 1.6
# A loss that spans an angle of the comb's period damps it by this share of the angle's square, up to 1. A comb that is
# damped to the second number is no matter.
_DAMPING_SHARE, _FAINT = 0.45, 1e-10
_ANGLES = np.geomspace(0.02, 1, 16)
_MOST_KINKS = 20
# With a tail above this, the total's quantile may lie in a cell's lower tail too.
_BODY = 0.1
# A panel is halved if its misfit is above this share of the series' error, and otherwise gets so many times the nodes.
_TO_BLAME, _MORE_NODES = 0.3, 4
# Smaller probabilities are the table's rounding.
_LEAST_MASS = 1e-13
_PANEL = np.dtype(
    [
        *((name, "f8") for name in ("low", "high", "nodes")),
        *((name, "f8") for name in ("width", "top")),  # in the money that the terms count
        ("sf", "f8", NODES.shape),
        ("error", "f8", NODES.shape),
        ("misfit", "f8"),
        ("area_error", "f8"),  # measured against the kernel's limited means
    ]
)


class Need(NamedTuple):
    """What a table is for. Its fields may be arrays, but for the last two."""

    quantile: Values
    tail: Values
    #: The highest frequency in the portfolio's series, in radians for each unit of money.
    frequency: Values
    #: The table must reach this much counted money, and may move the quantile by about the second.
    top: float
    allowed: float


def first_frequency(quantile: float) -> float:
    return math.pi * FILTER_CENTRE * FEWEST_NODES / quantile


def panel_costs(panels: Records, need: Need) -> tuple[Floats, Floats]:
    """With the panels on the last axis: how far each may move the total, and its error as a share of the tail.

    An error e over a width w moves e / S of the years that get so far by w, where no S counts as less than the total's
    tail. Over losses too small for the series to tell apart, only the error in the area is of the first order.
    """
    tail, frequency = (np.asarray(field)[..., None] for field in (need.tail, need.frequency))
    error, sf = panels["error"] + panels["misfit"][:, None], panels["sf"]
    nearer = np.where(tail[..., None] > _BODY, np.minimum(sf, 1 - sf), sf)
    shares = error / np.maximum(nearer, np.minimum(tail, 1 - tail)[..., None])
    weights = WEIGHTS * np.exp((panels["high"] - panels["low"])[:, None] * NODES)
    weights *= (panels["width"] / weights.sum(axis=1))[:, None]
    angle = panels["top"] * frequency
    smooth = np.where(angle < 1, 2 * (panels["area_error"] + angle * (weights * error).sum(axis=1)), math.inf)
    return np.minimum((weights * shares).sum(axis=-1), smooth), shares.max(axis=-1) * (panels["width"] > 0)


class Year:
    """Raises `ArithmeticError` for a cell that no table serves."""

    def __init__(self, cell: Cell, need: Need, tolerance: float) -> None:
        assert cell.annual is not None
        self._cell, self._tolerance = cell, within_reach(_KERNEL_SHARE * tolerance)
        self._program = pack(Portfolio.model_construct(cells=(cell,), dependence=None), 1)
        self._segments = np.array([part for part in segments_of(cell.annual) if part.slope > 0], dtype=float)
        losses = losses_of(cell)
        if (kinks := losses.kinks()).size > _MOST_KINKS or not self._segments.size:
            raise ArithmeticError("its losses have too many atoms, or nothing is counted")
        self._teeth = np.zeros(len(losses.pieces))  # the size around which each piece is sharp, if it is
        start, stop, base, slope = self._segments.T
        self._least = least = min([*losses.values[losses.values > 0], *(float(own.lower) for own in losses.pieces)])
        self._log_none = float(counts_of(cell).log_pgf(1 - losses.probs[losses.values == 0].sum()).real)
        bottom = max(least, start[0], _SMALL_SHARE * need.allowed)
        #: How far the least years were moved, to 0.
        self.moved = bottom * (bottom > max(least, start[0]))
        end = np.minimum(stop, start + (need.top - base) / slope)[base < need.top][-1]
        if not bottom < end * (1 - _SAME_EDGE):
            raise ArithmeticError("its table would be empty")
        self.panels = self._refined(np.concatenate([start, stop, kinks]), bottom, end, need)
        #: The mean that is counted beyond the table's end, and its error.
        self.excess, self.excess_error = self._beyond(end)
        self.cell = self._as_one_loss(bottom, end)

    def _solved(self, x: Floats, nodes: int) -> Records:
        """The points are cheapest in rising order."""
        answers, sketches = solved(self._program, x.reshape(1, -1), False, self._tolerance, nodes)
        if np.isnan(answers["x"] + answers["sf_error"]).any():
            raise ArithmeticError("inversion did not find its annual loss")
        peaks = np.exp(sketches["peak"]) * answers["scale"][0, -1]
        self._teeth = np.maximum(self._teeth, peaks * (sketches["sharpness"] > _SHARP))
        return answers.reshape(x.shape)

    def _may_be_a_comb(self) -> bool:
        """Whether it has atoms or sharp pieces, and too few other losses to damp their comb."""
        losses = losses_of(self._cell)
        if (period := max([*self._teeth, *losses.values])) == 0:
            return False
        broad = (piece for piece, size in zip(losses.pieces, self._teeth, strict=True) if size == 0)
        weights = np.diff(_ANGLES**2, prepend=0.0)
        share = sum(float(piece.sf(_ANGLES * period / (2 * math.pi)) @ weights) for piece in broad)
        return bool(counts_of(self._cell).log_pgf(_DAMPING_SHARE * share).real > math.log(_FAINT))

    def _fill(self, panels: Records) -> None:
        start, stop, _, slope = self._segments.T
        logs = panels["low"][:, None] * (1 - NODES) + panels["high"][:, None] * NODES
        x = np.exp(logs)
        counted = (slope * (np.clip(x[:, [0, -1], None], start, stop) - start)).sum(axis=2)
        panels["top"], panels["width"] = counted[:, 1], counted[:, 1] - counted[:, 0]
        found = np.empty(x.shape, ANSWER)
        for nodes in set(panels["nodes"].tolist()):
            own = panels["nodes"] == nodes
            found[own] = self._solved(x[own], int(nodes))
        panels["sf"], panels["error"] = np.clip(found["sf"], 0.0, 1.0), found["sf_error"]
        if (level := x <= self._least * (1 + SAME_ATOM)).any():  # it stands for all that lies below
            panels["sf"][level], panels["error"][level] = -np.expm1(self._log_none), 0.0
        panels["misfit"] = abs(panels["sf"] @ LOBATTO.checks).sum(axis=1)
        area, ends = (panels["sf"] * x) @ WEIGHTS * (panels["high"] - panels["low"]), found[:, [0, -1]]
        panels["area_error"] = abs(area - ends["limited_mean"] @ [-1, 1]) + ends["stop_loss_error"].sum(axis=1)

    def _refined(self, kinks: Floats, bottom: float, end: float, need: Need) -> Records:
        """Panels between the kinks, none of which costs too much."""
        corners = np.log(np.unique([bottom, *kinks[(kinks > bottom) & (kinks < end)], end]))
        corners = corners[np.append(np.diff(corners) > _SAME_EDGE, True)]
        counts = np.append(0, np.cumsum(np.ceil(np.diff(corners) / _FIRST_WIDTH)))
        edges = np.interp(np.arange(counts[-1] + 1), counts, corners)
        panels, done = np.zeros(edges.size - 1, _PANEL), np.zeros(0, _PANEL)
        panels["low"], panels["high"], panels["nodes"] = edges[:-1], edges[1:], FEWEST_NODES
        for rounds_left in reversed(range(_MOST_ROUNDS)):
            self._fill(panels)
            moves, shares = panel_costs(panels, need)
            large = panels["top"] > LARGE * need.quantile
            costly = np.where(large, shares * need.quantile / _LARGE_SHARE, moves / _SMALL_SHARE) > need.allowed
            costly &= rounds_left > 0 and done.size + panels.size < _MOST_PANELS
            if not (done.size or costly.any()):
                return panels
            halved = costly & (panels["misfit"] > _TO_BLAME * panels["error"].max(axis=1))
            if (halved & large).any() and self._may_be_a_comb():
                raise ArithmeticError("its annual loss may be a comb, which the portfolio's series could miss")
            again = costly & ~halved & (panels["nodes"] < _MOST_NODES)
            done = np.concatenate([done, panels[~(halved | again)]])
            if not (halved | again).any():
                break
            left, right, more = panels[halved], panels[halved], panels[again]
            left["high"] = right["low"] = (left["low"] + left["high"]) / 2
            more["nodes"] *= _MORE_NODES
            panels = np.concatenate([left, right, more])
            panels = panels[np.argsort(panels["low"])]
        return done[np.argsort(done["low"])]

    def _beyond(self, end: float) -> tuple[float, float]:
        start, stop, _, slope = self._segments[self._segments[:, 1] > end].T
        if not start.size:
            return 0.0, 0.0
        ends = np.array([np.maximum(start, end), np.where(stop < math.inf, stop, end)])
        first, last = self._solved(ends, _MOST_NODES)
        means = np.where(stop < math.inf, last["limited_mean"] - first["limited_mean"], first["stop_loss"])
        errors = first["stop_loss_error"] + last["stop_loss_error"] * (stop < math.inf)
        return float(slope @ np.maximum(means, 0.0)), float(slope @ errors)

    def _as_one_loss(self, bottom: float, end: float) -> Cell:
        """What the terms count of the table. Years below it count as 0, and those above it as its end."""
        sf, edges = self.panels["sf"].copy(), np.append(self.panels["low"], self.panels["high"][-1])
        sf[1:, 0] = sf[:-1, -1]  # no step between panels
        curve = from_values(edges, sf, sf[-1, -1], self._tolerance)
        typical = math.exp(edges[np.argmax(sf[:, -1] < (sf[0, 0] + sf[-1, -1]) / 2) + 1])
        family = Tabulated.model_construct(curve=curve, typical=typical)
        at_edges = [*sf[:, 0].tolist(), float(sf[-1, -1])]
        pieces, atoms, above, counted = [], dict[float, float](), 1.0, 0.0
        for start, stop, base, slope in self._segments[self._segments[:, 0] < end].tolist():
            ends = max(start, bottom), min(stop, end)
            if ends[0] < ends[1]:
                first, last = (at_edges[abs(edges - math.log(point)).argmin()] for point in ends)
                atoms[counted] = above - first
                if first - last > _LEAST_MASS:
                    pieces.append(Piece(family, first - last, *ends, base - slope * start, slope))
                    pieces[-1].__dict__["ends"] = False, first, last  # so that the piece is the table, unscaled
                above, counted = last, base + slope * (ends[1] - start)
            else:  # it ends below the table, so every year in the table has all of it
                atoms[counted] = above - at_edges[0]
                above, counted = at_edges[0], base + slope * (stop - start)
        atoms = {value: weight for value, weight in (atoms | {counted: above}).items() if weight > _LEAST_MASS}
        return as_one_loss(self._cell, Losses(tuple(pieces), np.array(list(atoms)), np.array(list(atoms.values()))))
