"""The constants of the inversion, its fixed table, and the memory that its steps share."""

import functools
import math
import threading

import numpy as np
from numpy.polynomial import chebyshev, legendre
from scipy import special

from compound.arrays import Complexes
from compound.flat.records import SPECTRUM_LENGTH, Records
from compound.numerics.lobatto import NODES, TO_LEGENDRE
from compound.simd.jit import inline
from compound.simd.lanes import WIDTH, Lanes, load

#: The nodes are s_k = DAMPING + i pi k. Aliasing falls as exp(-2 DAMPING), and round-off grows as exp(DAMPING).
DAMPING = 10.0
FEWEST_NODES = 64

#: The search aims at this y, and the series is accurate within this share of it either way. Where round-off
#: decides the error, the aim is lowered, at the price of more nodes.
AIM, WINDOW = 0.97, 0.2
LOWEST_AIM = AIM / 4
WINDOW_END = AIM * (1 + WINDOW)

#: Losses above the cap put the total beyond the window whatever their size, so they count as the cap.
LOG_CAP = 0.5
CAP = math.exp(LOG_CAP)
#: With the fewest nodes, so many panels of this width in log size lie below the cap, and a table integrates them.
PANELS, PANEL = 2, 1.75
#: Each is also tabulated in this many strips, for a survival function that one polynomial does not fit.
STRIPS = 4
#: The table's first entries are the panels, and then the strips, each from the top down.
TABULATED_WIDTHS = np.repeat([PANEL, PANEL / STRIPS], [PANELS, PANELS * STRIPS])
TABULATED_TOPS = LOG_CAP - TABULATED_WIDTHS * np.append(np.arange(PANELS), np.arange(PANELS * STRIPS))
#: The sizes at their nodes.
TABULATED_SIZES = np.exp(TABULATED_TOPS[:, None] - np.outer(TABULATED_WIDTHS, 1 - NODES))
#: After them come panels that are linear in the size, from 0 up to the cap or to the foot of either panel.
LINEAR_ENDS = np.exp(LOG_CAP - PANEL * np.arange(PANELS + 1))
FIRST_LINEAR = len(TABULATED_TOPS)
#: Below the panels, a wave at the filter's centre turns through only 6 radians. So sixteen Chebyshev moments say all
#: that the series needs of the losses there. They are the table's last entry.
LOG_SMALL = LOG_CAP - PANELS * PANEL
SMALL = math.exp(LOG_SMALL)
MOMENT_ENTRY = FIRST_LINEAR + len(LINEAR_ENDS)
ENTRIES = MOMENT_ENTRY + 1

#: The real argument at which a Chernoff bound shows that a shift is safe. It suits a normal total.
CHERNOFF = 64.0

_LANE_NUMBERS = np.arange(WIDTH, dtype=float)

_SPECTRA = ("g_re", "g_im", "wave_re", "wave_im", "log_re", "log_im", "tail_re", "tail_im")
_NODE_CONSTANTS = ("inverse_re", "inverse_im", "filter", "band")

WORKSPACE = np.dtype(
    [
        # With axes (entry, set of nodes, input, real or imaginary, lane).
        ("table", "f8", (ENTRIES * WIDTH * 2 * FEWEST_NODES,)),
        ("inputs", "f8", (ENTRIES * WIDTH,)),  # what the table multiplies
        ("moments", "f8", (2 * WIDTH * WIDTH,)),  # summed lane by lane until the end; the second half stays 0
        # For each node of a panel: its wave over the first set of nodes, and its value at the start of a later set.
        *((name, "f8", (WIDTH * WIDTH,)) for name in ("turn_re", "turn_im")),
        *((name, "f8", (WIDTH,)) for name in ("start_re", "start_im")),
        ("scalars", "f8", (WIDTH,)),  # lanes that are about to be read one by one
        *((name, "f8", (SPECTRUM_LENGTH,)) for name in (*_SPECTRA, *_NODE_CONSTANTS)),
        ("damping", "f8"),  # the nodes' real part, which `table` is made for
        ("backwards", "?"),  # the order in which the table was last read
        ("filter_nodes", "i8"),  # the number of nodes that `filter` and `band` are for
        # What the current transform is for.
        ("tolerance", "f8"),
        ("aim", "f8"),
        ("scale", "f8"),
        ("log_scale", "f8"),
        ("nodes", "i8"),
        ("tail", "f8"),  # the tail probability that it must resolve
        ("bounded", "?"),  # it includes the Chernoff bound
        ("small", "f8"),  # losses below this enter through the moments
        ("log_small", "f8"),
        ("share", "f8"),  # each cell's part of the error allowed
        # Sums over the cells that are being integrated.
        ("area", "f8"),  # the integral of the survival function
        ("damped_area", "f8"),  # the same against exp(-CHERNOFF u)
        ("has_waves", "?"),
        ("tabulated", "i8"),  # a bit for each entry of the table that has inputs
        # What the transform found.
        ("capped_mean", "f8"),  # the total's mean with each loss capped, by the transform's own quadrature
        ("excess_mean", "f8"),  # the rest of its mean
        ("misfit", "f8"),  # the effect of quadrature error on the tail probability, and on the stop-loss
        ("safe_shift", "f8"),
        ("shift", "f8"),
        ("round_off", "f8"),  # in the series, before the factor exp(DAMPING y)
        # What the survey found, in money.
        ("guess", "f8"),
        ("base", "f8"),  # the total is seldom below this
        ("least_scale", "f8"),
        ("surveyed_mean", "f8"),  # the survey's value of `capped_mean` at the first scale; NaN once it is used
        ("dispersion", "f8"),  # the relative deviation of the counts beyond that of Poisson counts
    ],
    align=True,
)

#: What the quadrature saw of each piece, for the bound on ripples.
SKETCH = np.dtype(
    [
        ("rate", "f8"),  # losses a year
        ("mean", "f8"),
        ("peak", "f8"),  # where the density of the log of a loss is greatest
        ("sharpness", "f8"),  # that density
    ]
)


@inline
def node_numbers(first: int) -> Lanes:
    return first + load(_LANE_NUMBERS, 0)


def _table(damping: float) -> Complexes:
    """s_k times the integral of exp(-s_k u) against each panel's Lagrange basis, and against each moment."""
    s = damping + 1j * np.pi * np.arange(FEWEST_NODES)
    gauss, weights = legendre.leggauss(24)
    rows, linear = [], [(math.log(end), None) for end in LINEAR_ENDS]
    for top, width in [*zip(TABULATED_TOPS, TABULATED_WIDTHS, strict=True), *linear]:
        parts = 2 + int(abs(s[-1]) * (width or 1.0) * math.exp(top) / 25)  # of at most 25 radians each
        x, w = ((2 * np.arange(parts)[:, None] + 1 + gauss) / parts - 1).ravel(), np.tile(weights, parts) / parts
        u = np.exp(top - width * (1 - x) / 2) if width else math.exp(top) * (1 + x) / 2
        basis = legendre.legvander(x, WIDTH - 1) @ TO_LEGENDRE
        rows.append((basis.T * (w * (u * width if width else math.exp(top)) / 2)) @ np.exp(-np.outer(u, s)))
    # exp(-z (1 + x)) has the Chebyshev coefficients 2 (-1)^m exp(-z) I_m(z), the first of them halved.
    z, m = s * SMALL / 2, np.arange(WIDTH)[:, None]
    rows.append(np.where(m == 0, 1, 2) * (-1.0) ** m * np.exp(-z) * special.iv(m, z))
    return np.asarray(np.concatenate(rows) * s, complex)


#: Point masses at these places in [0, 1], with weights from this matrix, have the given Chebyshev moments.
MOMENT_PLACES = (chebyshev.chebpts1(WIDTH) + 1) / 2
MOMENT_MASSES = np.ascontiguousarray(np.linalg.inv(chebyshev.chebvander(chebyshev.chebpts1(WIDTH), WIDTH - 1)))


@functools.lru_cache(maxsize=64)
def _for_thread(thread: int, damping: float) -> Records:
    line = 64  # a vector load that straddles two cache lines costs double
    memory = np.zeros(WORKSPACE.itemsize + line, np.uint8)
    start = -memory.ctypes.data % line
    work = memory[start : start + WORKSPACE.itemsize].view(WORKSPACE)
    work["damping"], table = damping, _table(damping).reshape(ENTRIES, WIDTH, -1, WIDTH).swapaxes(1, 2)
    work["table"] = np.stack([table.real, table.imag], axis=3).ravel()
    inverse = 1 / (damping + 1j * np.pi * np.arange(SPECTRUM_LENGTH))
    work["inverse_re"], work["inverse_im"] = inverse.real, inverse.imag
    return work


def workspace(damping: float = DAMPING) -> Records:
    """This thread's workspace, as an array of one record."""
    return _for_thread(threading.get_ident(), damping)
