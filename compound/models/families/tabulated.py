"""Severities that the kernels read from a table."""

import math
from typing import Any

from compound.arrays import Floats, Values
from compound.models.families.base import Family, Shapes
from compound.numerics.curves.table import read_curve
from compound.simd.jit import inline
from compound.simd.lanes import Lanes


class Tabulated(Family):
    """`start` plus a variable with this `Curve`. It is no part of a config."""

    curve: Any
    typical: float
    start: float = 0.0
    #: The losses at which the survival function turns a corner, in order.
    kinks: tuple[float, ...] = ()
    #: The greatest loss, if the curve's own range goes further.
    end: float = math.inf

    @staticmethod
    @inline
    def formula(x: Lanes, log_x: Lanes, shapes: Shapes, below: bool) -> Lanes:
        return read_curve(x, log_x, shapes, below)

    def _shapes(self) -> tuple[Values, ...]:
        return self.curve.shapes()

    def _typical(self) -> Values:
        return self.typical - self.start

    def _density(self, x: Floats) -> Floats:
        return self.curve.density(x - self.start)

    def _placement(self) -> tuple[Values, Values]:
        return self.start, 1.0

    def _support(self) -> tuple[Values, Values]:
        return 0.0, min(self.curve.length, self.end - self.start)

    def _kinks(self) -> tuple[float, ...]:
        return self.kinks

    def _tail_index(self) -> Values:
        return self.curve.index

    def _rough(self) -> Values:
        return True

    def _noise(self) -> Values:
        return self.curve.noise
