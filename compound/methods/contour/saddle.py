"""(88) with the saddle-point forms (67), (68) and (83) to (85) for the lognormal's transform on the cut."""

import math

import numpy as np
from scipy import special

from compound.arrays import Complexes, Floats
from compound.flat.losses import Piece
from compound.methods.contour.path import Cut
from compound.methods.contour.severity import Body, LognormalTail, Part
from compound.methods.contour.transform import CutTransform, Exit
from compound.models.families import Lognormal

# The forms diverge where the saddles merge, at w = 1. They are used up to the kappa at which w2 = 3.
_LARGEST_KAPPA = 3 * math.exp(-3)
# (85) needs the truncation to lie this many deviations above the median.
_FAR = 2.0


def _correction(w: Floats, sigma: float) -> Floats:
    """The bracket of (67) and (68), less 1. The paper omits the second term, from the third derivative."""
    return sigma**2 * (w / (8 * (1 - w) ** 2) + 5 * w**2 / (24 * (1 - w) ** 3))


def imaginary_part(kappa: Floats, sigma: float) -> Floats:
    """(67)."""
    w = -special.lambertw(-kappa, -1).real
    return -np.exp((w - w**2 / 2) / sigma**2) / (2 * np.sqrt(w - 1)) * (1 + _correction(w, sigma))


def real_rise(kappa: Floats, sigma: float) -> Floats:
    """(68), less 1."""
    w = -special.lambertw(-kappa).real
    return np.expm1((w - w**2 / 2) / sigma**2 - np.log1p(-w) / 2 + np.log1p(_correction(w, sigma)))


def end_point_rise(kappa: Floats, sigma: float, start: float) -> Floats:
    """(85) over its value at x = 0, less 1. Its exponent has kappa exp(start) where the paper prints start."""
    pull = kappa * math.exp(start)
    return np.expm1(pull / sigma**2 - np.log1p(-pull / start))


class Forms:
    """One lognormal tail's transform on the cut, valid up to x = `reach`.

    The real part is set right at first order in x. The forms miss the mean by much, and (88) multiplies that by
    the frequency.
    """

    def __init__(self, tail: LognormalTail) -> None:
        self._tail = tail
        sigma, start = tail.sigma, tail.start
        self._far = start > _FAR * sigma
        kappa = min(_LARGEST_KAPPA, start * math.exp(-start) / 2) if self._far else _LARGEST_KAPPA
        self.reach = kappa / (sigma**2 * tail.scale)
        self._removed = None
        if tail.mass < 1 and not self._far:
            self._removed = Body(Piece(Lognormal(mu=0, sigma=sigma), 1 - tail.mass, 0.0, math.exp(start)))

    def deficit(self, z: Complexes) -> Complexes:
        tail = self._tail
        sigma, start, y = tail.sigma, tail.start, -z.real * tail.scale
        kappa, mean = y * sigma**2, np.exp(sigma**2 / 2)
        if self._far:
            missed = mean * special.ndtr(sigma - start / sigma) / tail.mass - math.exp(start) * (1 + sigma**2 / start)
            rise = end_point_rise(kappa, sigma, start) + missed * y
        else:
            rise = real_rise(kappa, sigma) + (mean - (1 + sigma**2 / 2 + sigma**4 / 8)) * y
            if self._removed is not None:  # (84) leaves these losses in, and so is not 1 at x = 0
                rise += self._removed.weight * self._removed.deficit(z * tail.scale).real
            rise /= tail.mass
        moved = -z.real * tail.origin
        return -np.expm1(moved) - np.exp(moved) * (rise + 1j * imaginary_part(kappa, sigma) / tail.mass)  # (83)


class SaddlePoint:
    """The integral along the cut, with the forms in place of each lognormal's transform."""

    def __init__(self, total: CutTransform, s: float, exit: Exit) -> None:
        forms = {tail: Forms(tail) for _, tail in total.lognormals}

        def deficit(part: Part, z: Complexes) -> Complexes:
            return (forms[part] if isinstance(part, LognormalTail) else part).deficit(z)

        end = exit._replace(x=min(exit.x, *(form.reach for form in forms.values())))
        self._cut = Cut(total, s, end, lambda z: total.log_transform(z, deficit)) if end.x * s > 1 else None

    def at(self, s: float) -> Floats:
        """The tail probability, the density and the stop-loss."""
        return np.full(3, math.nan) if self._cut is None else self._cut.at(s).values
