"""The pieces of a severity that share a range, and so can share their panels."""

import math
from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from compound.arrays import Floats
from compound.flat.losses import Losses, Piece
from compound.flat.records import PIECE, Records
from compound.flat.survival import piece_sf
from compound.models.families.base import at_zero, doubts
from compound.models.families.tails import family_tail
from compound.simd.elementary import log
from compound.simd.jit import kernel
from compound.simd.lanes import WIDTH, load, store, where

# Each piece's values at every node are held at once, so a range takes at most this many.
_MOST_PIECES = 64


@kernel
def _tails(pieces: Records, y: Floats, upper: bool, out: Floats) -> None:
    for j in range(0, y.size, WIDTH):
        at = load(y, j)
        log_at = log(at)
        for p in range(pieces.size):
            piece = pieces[p]
            first, last = (piece.weight, 0.0) if upper else (0.0, piece.weight)
            tail = where(at <= piece.lower, first, where(at >= piece.upper, last, piece_sf(piece, at, log_at)))
            store(out, p * y.size + j, tail)


def _below_zero(piece: Piece) -> float:
    """What a family with negative values subtracts in its cdf, times the rounding that so far a tail has."""
    negative, positive = map(float, at_zero(piece.family))
    return negative / positive * (1 - 2 * math.log(negative)) if negative else 0.0


class Range:
    """Their shares of the survival function if `upper`, and otherwise of the cdf."""

    def __init__(self, pieces: Sequence[Piece], upper: bool) -> None:
        self.low, self.high, self.upper = float(pieces[0].lower), float(pieces[0].upper), upper
        self._records = records = np.empty(len(pieces), PIECE)
        for p, piece in enumerate(pieces):
            piece.write(records[p : p + 1])
            if not upper:  # a difference from the family's value at the start, in the tail that is smaller there
                below, first, _ = piece.ends
                below = bool(below or first > 0.5)
                records["below"][p], records["floor"][p] = below, family_tail(piece.family, piece.start, below)
                records["gain"][p] = math.copysign(records["gain"][p], 1 if below else -1)
        self.weight = float(records["weight"].sum())
        subtracted = records["floor"] + records["below"] * [_below_zero(piece) for piece in pieces]
        #: What rounding works on: the terms that are subtracted, and the offset of a size.
        self.subtracted, self.offset = abs(records["gain"]) @ subtracted, abs(records["offset"]).max()
        #: The relative size of a table's wrinkles.
        self.wrinkles = records["noise"].max()
        #: The probability that rests on the continuation of a table, in this tail.
        self.doubt = abs(records["gain"]) @ [float(doubts(piece.family)[upper]) for piece in pieces]

    def each(self, y: Floats) -> Floats:
        """With axes (piece, panel, node), at the nodes of some panels."""
        out = np.empty((self._records.size, *y.shape))
        _tails(self._records, np.ascontiguousarray(y), self.upper, out)
        return out

    def tail(self, y: Floats) -> Floats:
        return self.each(y).sum(axis=0)


def ranges_of(losses: Losses, upper: bool) -> list[Range]:
    """They are made once, and kept for as long as the losses."""
    kept = losses.__dict__.setdefault("_ranges", {})
    if upper not in kept:
        sharing = defaultdict(list)
        for piece in losses.pieces:
            sharing[float(piece.lower), float(piece.upper)].append(piece)
        kept[upper] = [
            Range(pieces[first : first + _MOST_PIECES], upper)
            for pieces in sharing.values()
            for first in range(0, len(pieces), _MOST_PIECES)
        ]
    return kept[upper]
