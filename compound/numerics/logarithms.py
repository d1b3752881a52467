"""The complex logarithm near 1, where numpy's own `log1p` loses digits."""

import numpy as np
from numpy.typing import ArrayLike

from compound.arrays import Complexes


def complex_log1p(z: ArrayLike) -> Complexes:
    """log(1 + z), accurate near 0 and near -1."""
    z = np.asarray(z, dtype=complex)
    with np.errstate(divide="ignore", invalid="ignore"):
        near_zero = 0.5 * np.log1p(z.real * (2 + z.real) + z.imag**2)
        size = np.where(abs(z) < 0.5, near_zero, np.log(np.maximum(abs(1 + z), 1e-300)))
    return size + 1j * np.arctan2(z.imag, 1 + z.real)
