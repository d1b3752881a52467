"""A model as flat arrays of records: the one form in which every model reaches the kernels.

However a severity is truncated, spliced, mixed or insured, a loss is a mixture of pieces and atoms. A piece is
a family's variable X, conditioned on a range, and mapped to Y = offset + slope X.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from compound.arrays import Floats, Values
from compound.models.families.base import SHAPES
from compound.simd.lanes import WIDTH

#: One element of an array of records, and such an array.
Record: TypeAlias = Any
Records: TypeAlias = Any

PIECE = np.dtype(
    [
        ("family", "i8"),  # the code of its formula
        *((f"shape{j}", "f8") for j in range(SHAPES)),
        ("weight", "f8"),  # the probability that a loss belongs to this piece
        ("lower", "f8"),  # the range of Y
        ("upper", "f8"),
        ("offset", "f8"),
        ("slope", "f8"),
        # Within the range, P(this piece, and Y > y) = gain (F(x) - floor). F is the family's survival
        # function; or its cdf if `below`, which keeps the digits of a range in the family's left tail.
        ("below", "?"),
        ("rough", "?"),  # F may have kinks or singularities within the range
        ("noise", "f8"),  # if F is a table, the relative size of its wrinkles
        ("floor", "f8"),
        ("gain", "f8"),
        ("typical", "f8"),  # a size from which to start looking at Y
        ("index", "f8"),  # moments of this order and higher are infinite
    ],
    align=True,
)

ATOM = np.dtype([("value", "f8"), ("weight", "f8")])

# A count's generating function is `gain` times that of its family, plus the sum of weight z^value over its `terms`:
# the counts that are listed one by one. The families are these.
POISSON = 0  # exp(-size g), where g = 1 - z
POWER = 1  # (1 + odds g)^-size: the negative binomial, or with negative odds and size the binomial

CELL = np.dtype(
    [
        ("family", "i8"),
        ("size", "f8"),
        ("odds", "f8"),
        ("gain", "f8"),
        ("mean", "f8"),
        ("variance", "f8"),
        ("pool", "i8"),  # cells that the same factors cover are in one pool
        *((f"{end}_{kind}", "i8") for kind in ("piece", "atom", "term") for end in ("first", "end")),
    ]
)

GAMMA_FACTOR, LOGNORMAL_FACTOR = range(2)

FACTOR = np.dtype([("family", "i8"), ("variance", "f8")])

#: The most points at which a kernel takes a transform.
MOST_NODES = 4096
#: An array of them has one more set of lanes, for the Chernoff bound. That also keeps such arrays from all starting
#: in the same cache set.
SPECTRUM_LENGTH = MOST_NODES + WIDTH


def fill(records: Records, fields: Mapping[str, Values]) -> None:
    """Fill in a column of records. What the sets share is copied as one record, which is far quicker."""
    shared, varying = dict.fromkeys(records.dtype.names, 0), {}
    for name, value in fields.items():
        if type(value) is not np.ndarray:
            shared[name] = value
        elif value.size == 1:
            shared[name] = value.item()
        else:
            varying[name] = value
    whole = np.dtype((np.void, records.itemsize))
    records.view(whole)[...] = np.array([tuple(shared.values())], records.dtype).view(whole)
    for name, value in varying.items():
        records[name] = value


class Program(NamedTuple):
    """Parameter sets of one model. Each array but `spectra` has a row for each set."""

    cells: Records
    pieces: Records
    atoms: Records
    terms: Records
    factors: Records
    #: Each factor's weight on a cell, with axes (set, pool, factor).
    loadings: Floats
    #: A kernel cannot allocate, so this is its room for a complex spectrum for each factor; and for each cell, if
    #: the factor moves a negative binomial.
    spectra: Floats
