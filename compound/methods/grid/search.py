"""Where to put a lattice: how far it must reach, and a step on which the atoms lie."""

import math

import numpy as np

from compound.errors import MethodError
from compound.methods.grid.compounder import Compounder
from compound.methods.grid.lattice import Lattice
from compound.numerics.steps import common_step

_PILOT_NODES = 512
_MOST_PILOTS = 400
# The nodes that a level needs are only estimated, so a lattice up to this long is tried before it is refused.
_WORTH_TRYING = 1 << 20
# The range within which squares of amounts and of steps are still doubles.
LEAST_SPAN, MOST_SPAN = 1e-140, 1e140
# Atoms whose common step is a smaller share of the span have none that a lattice could use.
_MOST_PARTS = 1 << 24


def span_of(total: Compounder, level: float) -> float:
    """A little more than the quantile, from coarse lattices. Where the quantile is 0, any span serves."""
    span = total.typical_loss * max(total.expected_count, 1.0) * 4
    for _ in range(_MOST_PILOTS):
        if not LEAST_SPAN < span < MOST_SPAN:
            break
        pilot = total.lattice(span / _PILOT_NODES, _PILOT_NODES)
        if not pilot.reaches(level):
            span *= 6
            continue
        quantile = float(pilot.quantile(np.array(level)))
        if quantile == 0 and (pilot.aligned or span <= total.atom_values.min(initial=math.inf)):
            return span
        if quantile >= span / 8:
            return 1.05 * quantile + 4 * pilot.step
        span = max(2 * quantile, span / 64)
    raise MethodError(f"{total.method.name} cannot find the quantile at {level:.16g}: it is beyond double precision")


def reaching(total: Compounder, step: float, nodes: int, level: float) -> Lattice:
    """The lattice of that many nodes, or of more if the level needs them."""
    most = total.method.most_nodes()
    if nodes > max(1.25 * most, _WORTH_TRYING):
        raise total.too_long(step, nodes)
    while not (lattice := total.lattice(step, min(nodes, most))).reaches(level):
        if nodes >= most or lattice.exhausted:
            reason = f"{total.method.name}'s {lattice.masses.size:,} nodes at a step of {step:g} end at {lattice.end:g}"
            raise MethodError(f"{reason}, below the quantile at {level:.16g}; give a larger step or size")
        nodes += nodes // 2 + 1
    return lattice


def first_step(total: Compounder, span: float, nodes: int, finest: float) -> float:
    """A step that covers the span in `nodes` to twice as many, and whose halvings come to hold the atoms.

    A total made of atoms alone is exact on their common step, so that is taken unless it is below `finest`.
    """
    common = float(common_step(total.atom_values[total.atom_values <= 2 * span], span / _MOST_PARTS) or 0)
    if not common:
        return span / nodes
    if total.discrete and finest <= common <= span:
        return common
    return common * 2.0 ** math.floor(math.log2(span / nodes / common))
