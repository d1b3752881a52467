"""What solvers return. Errors are absolute estimates, and NaN where a method has none."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from compound.arrays import Booleans, Floats, Integers

if TYPE_CHECKING:
    import pandas

#: What can produce a figure. Stores hold positions in this list, so names are only ever added at its end.
METHOD_NAMES = (
    "not_computed",
    "inversion",
    "lattice",
    "panjer",
    "fft",
    "dni",
    "wavelet",
    "contour",
    "contour_series",
    "monte_carlo",
    "normal",
    "translated_gamma",
    "single_loss",
    "single_loss_corrected",
    "comonotonic",
    "copula_quadrature",
    "copula_sampling",
    "annual_inversion",
    "annual_sampling",
)
#: Smaller values and errors are too near the end of a double's range to be told from 0.
NOTHING = 1e-270
_COLUMNS = ("VaR", "ES", "VaR_error", "ES_error")
# As pandas shows a table in a notebook: its first and last rows.
_MOST_ROWS = 60


@dataclass
class Figures:
    """VaR and ES, as arrays of one shape whose last axis runs over the levels."""

    VaR: Floats
    ES: Floats
    VaR_error: Floats
    ES_error: Floats
    #: Positions in `METHOD_NAMES`.
    method: NDArray[np.int8]
    #: Why a parameter set has no figures, by its row.
    failures: dict[int, str] = field(default_factory=dict)

    @classmethod
    def blank(cls, *shape: int) -> "Figures":
        return cls(*np.full((4, *shape), np.nan), np.zeros(shape, np.int8))  # type: ignore[call-arg]

    @classmethod
    def of(cls, method: str, VaR: Floats, ES: Floats, VaR_error: Floats, ES_error: Floats) -> "Figures":
        code = np.full(np.shape(VaR), METHOD_NAMES.index(method), np.int8)
        return cls(VaR, ES, VaR_error, np.where(np.isinf(ES), 0.0, ES_error), code)

    def at(self, index: Any) -> "Figures":
        return Figures(self.VaR[index], self.ES[index], self.VaR_error[index], self.ES_error[index], self.method[index])

    def put(self, index: object, other: "Figures") -> None:
        """Copy another's arrays into these at `index`."""
        for name in ("VaR", "ES", "VaR_error", "ES_error", "method"):
            getattr(self, name)[index] = getattr(other, name)

    def misses(self, tolerance: float) -> Booleans:
        """Where an error estimate is above the relative tolerance."""
        with np.errstate(invalid="ignore"):  # an infinite tolerance, at a VaR of 0
            return (self.VaR_error > tolerance * abs(self.VaR)) | (self.ES_error > tolerance * abs(self.ES))


class Tail(NamedTuple):
    """The upper tail at some points x, as arrays of their shape."""

    #: P(Z > x)
    sf: Floats
    #: The density of the continuous part.
    pdf: Floats
    #: E max(Z - x, 0), which may be infinite.
    stop_loss: Floats
    #: E min(Z, x), which never is.
    limited_mean: Floats
    sf_error: Floats
    #: The error of `stop_loss` where that is finite, and of `limited_mean`.
    stop_loss_error: Floats


class Estimated(NamedTuple):
    """Values of one quantity, with their errors."""

    value: Floats
    error: Floats

    @classmethod
    def unknown(cls, size: int) -> "Estimated":
        return cls(np.full(size, np.nan), np.full(size, np.inf))

    @classmethod
    def of(cls, tail: Tail, name: str) -> "Estimated":
        """`sf`, `cdf`, `pdf` or `stop_loss`. A tail has no error for its density."""
        if name == "cdf":
            return cls(1 - tail.sf, tail.sf_error + np.spacing(tail.sf) * (tail.sf > 0))
        return cls(getattr(tail, name), getattr(tail, f"{name}_error", np.full(tail.sf.shape, np.nan)))

    @classmethod
    def root(cls, variance: float, error: float) -> "Estimated":
        """A standard deviation, in arrays of one entry, from its square and the error of that."""
        std, highest = np.sqrt([[variance], [variance + error]])
        return cls(std, error / (std + highest) if 0 < error < np.inf else np.array([error]))

    def misses(self, tolerance: float) -> Booleans:
        """Where the error is above the relative tolerance, or is infinite beside no value."""
        with np.errstate(invalid="ignore"):  # an infinite tolerance, at a value of 0
            return (self.error > tolerance * abs(self.value) + NOTHING) | (np.isnan(self.value) & np.isinf(self.error))

    def improve(self, positions: Integers, other: "Estimated") -> None:
        """Take another's values for these positions, where they are closer."""
        other = Estimated(other.value, np.where(np.isnan(other.error), np.inf, other.error))
        closer = ~np.isnan(other.value) & ((other.error < self.error[positions]) | np.isnan(self.value[positions]))
        self.value[positions[closer]], self.error[positions[closer]] = other.value[closer], other.error[closer]


class Derivatives(NamedTuple):
    """Contributions or derivatives of the total's VaR and ES, with axes (set, cell or parameter, level)."""

    VaR: Floats
    ES: Floats
    VaR_error: Floats
    ES_error: Floats


def frame_of(columns: Mapping[str, Any], axes: Mapping[str, Any]) -> "pandas.DataFrame":
    """A row for each entry of the columns, whose last axes are `axes`. One more before those is the parameter set."""
    import pandas

    shape = np.shape(next(iter(columns.values())))
    axes = {"set": range(shape[0]), **axes} if len(shape) > len(axes) else axes
    index = pandas.MultiIndex.from_product(list(axes.values()), names=list(axes))
    rows = {name: np.ravel(values) for name, values in columns.items()}
    return pandas.DataFrame(rows, index if len(axes) > 1 else index.get_level_values(0))


def html_of(result: Any) -> str:
    """The result's `to_frame`, with the digits that the default tolerance supports, and with names as text."""
    frame = result.to_frame()
    errors = {name: "{:.2g}".format for name in frame.columns if name.endswith("_error")}
    return frame.to_html(max_rows=_MOST_ROWS, formatters=errors, float_format=readable, show_dimensions="truncate")


def readable(value: float) -> str:
    """Seven digits, and all of a large amount's whole units."""
    return f"{value:,.0f}" if 1e6 <= abs(value) < 1e15 else f"{value:,.7g}"


@dataclass(frozen=True)
class Risk:
    """VaR and ES with their absolute error estimates, and the name of the method that gave each.

    Each array has one entry a level; with `parameters`, one row a parameter set.
    """

    levels: Floats
    VaR: Floats
    ES: Floats
    VaR_error: Floats
    ES_error: Floats
    _codes: NDArray[np.int8] = field(repr=False)

    @property
    def method(self) -> NDArray[np.str_]:
        return np.array(METHOD_NAMES)[self._codes]

    def to_frame(self) -> "pandas.DataFrame":
        """A row for each level, and each parameter set if there are any."""
        return frame_of({name: getattr(self, name) for name in (*_COLUMNS, "method")}, {"level": self.levels})

    _repr_html_ = html_of


@dataclass(frozen=True)
class Breakdown:
    """Figures for each of some named cells, groups or parameters, with their absolute error estimates.

    Each array has the axes (name, level); with `parameters`, (parameter set, name, level).
    """

    names: tuple[str, ...]
    levels: Floats
    VaR: Floats
    ES: Floats
    VaR_error: Floats
    ES_error: Floats

    def to_frame(self) -> "pandas.DataFrame":
        """A row for each name and level, and each parameter set if there are any."""
        return frame_of({name: getattr(self, name) for name in _COLUMNS}, {"name": self.names, "level": self.levels})

    _repr_html_ = html_of


@dataclass(frozen=True)
class Recoveries(Breakdown):
    """What each policy pays, and then their `total`. The arrays added here have no axis for the level."""

    mean: Floats
    #: The pure premium to be paid at the start, if reinstatements are paid for at their rates.
    premium: Floats
    #: That it pays anything; and that it pays its whole annual limit. For the total: that any does, and that all do.
    attach_probability: Floats
    exhaust_probability: Floats

    def to_frame(self) -> "pandas.DataFrame":
        """As a breakdown's. What has no level is repeated for each."""
        names = ("mean", "premium", "attach_probability", "exhaust_probability")
        return super().to_frame().assign(**{name: np.repeat(getattr(self, name), self.levels.size) for name in names})
