"""The panels on which a piece is integrated, the error allowed on each, and what each shows of its sharpness."""

import math

import numpy as np

from compound.flat.records import Record
from compound.flat.survival import piece_sf
from compound.numerics.lobatto import NODES
from compound.simd.elementary import exp
from compound.simd.jit import inline
from compound.simd.lanes import WIDTH, Lanes, following, lane, largest, load, where

#: The error allowed on one panel, as a share of the tolerance. For large losses that is relative to the tail
#: probability. Small ones only move the total, so theirs is relative to the scale, or to the panel's own area.
TAIL_SHARE, SCALE_SHARE, AREA_SHARE = 1e-2, 1e-4, 1e-3

#: A panel is even in log size, or reaches down to 0 with sizes that go as the fourth power of its variable, which
#: makes every family smooth enough there.
LOG_PANEL, POWER_PANEL = range(2)
_POWERS, _POWER_SLOPES = NODES**4, 4 * NODES**3
# For each kind, the nodes' log sizes below the top, in widths; and the gap from each to the next.
_LOGS = np.array([NODES - 1, np.log(np.maximum(_POWERS, 1e-300))])
_INVERSE_GAPS = 1 / np.diff(_LOGS, append=1.0)
_GAP_MIDDLES = _LOGS + np.diff(_LOGS, append=0.0) / 2
# Across a narrower panel, differences of the survival function are rounding.
_LEAST_WIDTH = 1e-9


@inline
def sf_at(piece: Record, work: Record, u: Lanes, kind: int, top: float, width: float) -> Lanes:
    """The survival function at the nodes u of a panel that ends at log size `top`."""
    return piece_sf(piece, u * work.scale, (top + work.log_scale) + width * load(_LOGS, kind * WIDTH))


@inline
def log_panel(piece: Record, work: Record, top: float, width: float) -> tuple[Lanes, Lanes]:
    """The nodes, and the survival function there."""
    u = exp(top + width * load(_LOGS, LOG_PANEL * WIDTH))
    return u, sf_at(piece, work, u, LOG_PANEL, top, width)


@inline
def power_panel(piece: Record, work: Record, top: float) -> tuple[Lanes, Lanes, Lanes]:
    """The nodes from 0 up to a log size, the survival function there, and the nodes' slope in the panel's variable."""
    end = math.exp(top)
    u = end * load(_POWERS, 0)
    return u, sf_at(piece, work, u, POWER_PANEL, top, 1.0), end * load(_POWER_SLOPES, 0)


@inline
def note_steepest(sketch: Record, sf: Lanes, kind: int, top: float, width: float) -> None:
    """Keep the greatest density of log size that has been seen, and its place."""
    slopes = (sf - following(sf)) * load(_INVERSE_GAPS, kind * WIDTH)
    steepest = largest(slopes)
    if steepest > sketch.sharpness * width and width > _LEAST_WIDTH:
        sketch.sharpness = steepest / width
        sketch.peak = top + width * largest(where(slopes >= steepest, load(_GAP_MIDDLES, kind * WIDTH), -1e300))


@inline
def note_steepest_at(sketch: Record, sf: Lanes, log_u: Lanes) -> None:
    """The same for a panel of any kind, from its nodes' log sizes."""
    if lane(log_u, WIDTH - 1) - lane(log_u, 0) > _LEAST_WIDTH:
        gaps = following(log_u) - log_u
        slopes = where(gaps > 0.0, (sf - following(sf)) / gaps, 0.0)
        steepest = largest(slopes)
        if steepest > sketch.sharpness:
            sketch.sharpness, sketch.peak = steepest, largest(where(slopes >= steepest, log_u + 0.5 * gaps, -1e300))
