"""Turns a tree of truncations, splices, mixtures and layers into `Losses`, for one parameter set or a batch."""

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np

from compound.arrays import Floats, Values
from compound.flat.losses import Losses, Piece
from compound.models.curves.event_mixture import as_mixture
from compound.models.curves.events import Events
from compound.models.families import Family, Severity
from compound.models.families.base import at_zero, breaks
from compound.models.insurance import Segment, Terms, apply_segments, segments_of
from compound.models.policies import Covered, policy_segments
from compound.models.ranges import LEAST_MASS, tail_weight
from compound.models.severity import DiscreteSeverity, Mixture, Spliced

_NO_ATOMS = np.zeros(0)


def flatten(severity: Severity, per_loss: Terms | None = None) -> Losses:
    """In a batch, a range without probability leaves that set's weights NaN."""
    with np.errstate(all="ignore"):
        losses = _flatten(severity)
        if per_loss is not None and not (per_loss.net_of is None and per_loss.ceded_to is None):
            losses = _insure(losses, segments_of(per_loss))
        if isinstance(per_loss, Covered):
            losses = _insure(_tidy(losses), policy_segments(per_loss.policies, per_loss.counts == "paid"))
        return _tidy(losses)


def mixture_of(parts: Sequence[Losses], weights: Sequence[Values]) -> Losses:
    return _tidy(_mix(parts, weights))


def _flatten(severity: Severity) -> Losses:
    if isinstance(severity, Events):
        return _flatten(as_mixture(severity.table))
    if isinstance(severity, Family):
        losses = _of_family(severity)
    elif isinstance(severity, DiscreteSeverity):
        probs = np.array(severity.probs or [1.0] * len(severity.values))
        losses = Losses((), np.array(severity.values), probs / probs.sum())
    elif isinstance(severity, Spliced):
        body = _condition(_flatten(severity.body), None, severity.threshold)
        above = np.nextafter(severity.threshold, math.inf)  # an atom on the threshold belongs to the body
        tail = _condition(_flatten(severity.tail), severity.threshold, None, least_atom=above)
        weight = tail_weight(severity)
        losses = _mix([body, tail], [1 - weight, weight])
    else:
        assert isinstance(severity, Mixture)
        parts = [_flatten(part) for part in severity.components]
        losses = _mix(parts, [weight / sum(severity.weights) for weight in severity.weights])
    if severity.lower is None and severity.upper is None:
        return losses
    return _condition(losses, severity.lower, severity.upper)


def _of_family(family: Family) -> Losses:
    """A piece between each two kinks, so that every method knows of them."""
    (zero, rest), ends = at_zero(family), breaks(family)
    whole = Piece(family, rest, ends[0], ends[-1])
    pieces = (whole,) if len(ends) == 2 else tuple(whole.restricted(*part) for part in pairwise(ends))
    return Losses(pieces, np.zeros(1), _column(zero)) if np.any(zero) else Losses(pieces, _NO_ATOMS, _NO_ATOMS)


def _column(value: Values) -> Floats:
    """A value shaped to apply to every atom of its set."""
    return np.asarray(value, dtype=float)[..., None]


def _side_by_side(arrays: Sequence[Floats]) -> Floats:
    sets = np.broadcast_shapes(*(array.shape[:-1] for array in arrays))
    return np.concatenate([np.broadcast_to(array, (*sets, array.shape[-1])) for array in arrays], axis=-1)


def _mix(parts: Sequence[Losses], weights: Sequence[Values]) -> Losses:
    pairs = list(zip(parts, weights, strict=True))
    pieces = tuple(piece.weighted(piece.weight * weight) for part, weight in pairs for piece in part.pieces)
    if not any(part.values.size for part in parts):
        return Losses(pieces, _NO_ATOMS, _NO_ATOMS)
    probs = _side_by_side([part.probs * _column(weight) for part, weight in pairs])
    return Losses(pieces, _side_by_side([part.values for part in parts]), probs)


def _condition(losses: Losses, lower: Values, upper: Values, least_atom: Values = None) -> Losses:
    lower, upper = 0.0 if lower is None else lower, math.inf if upper is None else upper
    pieces = tuple(piece.restricted(lower, upper) for piece in losses.pieces)
    least_atom = lower if least_atom is None else least_atom
    probs = losses.probs * ((losses.values >= _column(least_atom)) & (losses.values <= _column(upper)))
    mass = sum(piece.weight for piece in pieces) + probs.sum(axis=-1)
    return _mix([Losses(pieces, losses.values, probs)], [np.where(mass > LEAST_MASS, 1 / mass, math.nan)])


def _insure(losses: Losses, segments: list[Segment]) -> Losses:
    """Where the terms' map rises a piece stays a piece; where it is flat, the piece's mass becomes an atom."""
    pieces, probs = [], [losses.probs]
    values = [apply_segments([Segment(*map(_column, segment)) for segment in segments], losses.values)]
    for start, stop, base, slope in segments:
        flat = slope == 0
        parts = [piece.between(start, stop) for piece in losses.pieces]
        values.append(_column(np.where(np.isfinite(base), base, 0.0)))
        probs.append(_column(sum(part.weight * flat for part in parts)))
        for part in parts:
            mapped = replace(
                part, offset=base + slope * (part.offset - start), slope=np.where(flat, 1.0, slope) * part.slope
            )
            pieces.append(mapped.weighted(part.weight * ~flat))
    return Losses(tuple(pieces), _side_by_side(values), _side_by_side(probs))


def _tidy(losses: Losses) -> Losses:
    """Without what has no weight in any set, and with equal atoms merged where their values do not vary."""
    pieces = tuple(piece for piece in losses.pieces if np.any(piece.weight != 0))
    if losses.values.size == 0:
        return Losses(pieces, _NO_ATOMS, _NO_ATOMS)
    used = np.atleast_2d(losses.probs != 0).any(axis=0)
    values, probs = losses.values[..., used], losses.probs[..., used]
    if values.ndim == probs.ndim == 1:
        values, position = np.unique(values, return_inverse=True)
        probs = np.bincount(position, probs, len(values)).astype(float)
    return Losses(pieces, values, probs)
