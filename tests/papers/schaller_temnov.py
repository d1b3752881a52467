"""Schaller and Temnov's Tables 4.1 to 4.3. They round losses down, which is the discretisation `forward`."""

import math
from functools import partial

import numpy as np
from scipy import stats

import compound
from compound import GPD, Cell, Exponential, Fixed, Poisson
from tests.papers.figures import SCHALLER_TEMNOV, Figure, Unmatched


def by_fft(cell, end, size, padding=0, tau=math.inf):
    settings = {"step": end / size, "size": size, "padding": padding, "tilt": end / tau}
    return compound.distribution(cell, "fft", discretisation="forward", **settings)


# Table 4.1: two exponential losses of mean 2^10, whose sum is below 2^12 with this probability.
BELOW = 1 - 5 * math.exp(-4)


def pair_error(step, **settings):
    return by_fft(Cell(Fixed(2), Exponential(2**10)), **settings).cdf(2**12 - step) - BELOW


def pair_error_in_closed_form(tau=0.0):
    """Rounded down to whole numbers, the sum is negative binomial. Of two losses below 2^12, it wraps at most once."""
    q = math.exp(-(2.0**-10))
    wrapped = np.arange(2**12, 2**13 - 1)
    aliasing = ((2**13 - 1 - wrapped) * (1 - q) ** 2 * q**wrapped).sum() * math.exp(-(2**12) / tau) if tau else 0.0
    return stats.nbinom(2, 1 - q).cdf(2**12 - 1) + aliasing - BELOW


LAST_DIGIT = "The printed error is about 1e-8 below the lattice's own, which has a closed form."
ROUND_OFF = (
    "At this tau the printed error is round-off, which differs between programs. Ours is held to the exact error "
    "on the lattice, within the paper's bound (3.13)."
)


def closed_form(reason, tau, within):
    return Unmatched(reason, partial(pair_error_in_closed_form, tau), "negative binomial cdf", within)


# label, printed, step, end before padding, padding, tau, and why it is unmatched
TABLE_4_1 = [
    ("no window, 2^12 nodes", "5.528e-2", 1, 2**12, 0, math.inf, None),
    ("no window, 2^13 nodes", "2.364e-3", 1, 2**13, 0, math.inf, None),
    ("padded to 2^13 nodes", "3.575e-5", 1, 2**12, 1, math.inf, closed_form(LAST_DIGIT, 0, 1e-13)),
    ("padded to 2^12 nodes, step 2", "7.150e-5", 2, 2**12, 1, math.inf, None),
    ("tau 1024", "1.048e-3", 1, 2**12, 0, 1024, None),
    ("tau 512", "5.429e-5", 1, 2**12, 0, 512, None),
    ("tau 256", "3.576e-5", 1, 2**12, 0, 256, closed_form(LAST_DIGIT, 256, 2e-16 * math.exp(16) / math.sqrt(32))),
    ("tau 230", "3.576e-5", 1, 2**12, 0, 230, None),
    ("tau 128", "2.680e-4", 1, 2**12, 0, 128, closed_form(ROUND_OFF, 128, 2e-16 * math.exp(32) / math.sqrt(64))),
]

# Table 4.2, by the power of two of the size.
LIGHT, LIGHT_VAR = Cell(Poisson(2), Exponential(1000)), 4728.411
COLUMNS_4_2 = {"naive": {}, "1x padding": {"padding": 1}, "2x padding": {"padding": 2}, "window": {"tau": 561.29}}
TABLE_4_2 = {
    15: ("70.513", "0.628", "0.628", "0.628"),
    16: ("70.208", "0.323", "0.323", "0.323"),
    17: ("70.132", "0.170", "0.095", "0.095"),
    18: ("70.093", "0.132", "0.056", "0.056"),
}


def light_error(size, **settings):
    return LIGHT_VAR - by_fft(LIGHT, 1e4, size, **settings).value_at_risk(0.9)


def light_error_in_closed_form(size):
    step, counts = 1e4 / size, np.arange(1, 40)
    nodes = np.arange(int(4700 / step), int(4750 / step))
    cdf = stats.nbinom.cdf(nodes[:, None], counts, -math.expm1(-step / 1000)) @ stats.poisson(2).pmf(counts)
    return LIGHT_VAR - step * nodes[np.searchsorted(math.exp(-2) + cdf, 0.9)]


NO_SUCH_NODE = Unmatched(
    "No node is that far from the true value. The node above the one at 0.170 is a step of 0.076 nearer, at 0.094.",
    partial(light_error_in_closed_form, 2**17),
    "Poisson mixture of negative binomials",
    1e-9,
)

# Table 4.3, likewise.
HEAVY = Cell(Poisson(18), GPD(1, 12000, 7000))
COLUMNS_4_3 = {"naive": {}, "1x padding": {"padding": 1}, "3x padding": {"padding": 3}, "window": {"tau": 149688.5}}
TABLE_4_3 = {
    17: ("2,854,461", "3,130,684", "3,132,324", "3,132,324"),
    18: ("2,854,595", "3,130,893", "3,132,496", "3,132,496"),
    19: ("2,854,661", "3,130,380", "3,132,591", "3,132,591"),
    20: ("2,854,695", "3,131,027", "3,132,643", "3,132,643"),
}


def heavy_var(size, **settings):
    return by_fft(HEAVY, 5e6, size, **settings).value_at_risk(0.9)


def heavy_var_by_numpy(size):
    masses = np.diff(stats.genpareto(1, 7000, 12000).cdf(np.linspace(0, 5e6, size + 1)))
    cdf = np.cumsum(np.fft.irfft(np.exp(18 * (np.fft.rfft(masses, 2 * size) - 1))))
    return 5e6 / size * np.argmax(cdf >= 0.9)


MISPRINT = Unmatched(
    "A misprint for 3,130,980: every other column rises with the size.",
    partial(heavy_var_by_numpy, 2**19),
    "a plain numpy FFT",
    1e-6,
)

FIGURES = [
    *(
        Figure(
            SCHALLER_TEMNOV,
            "Table 4.1: the error in the cdf at 2^12 of two exponential losses",
            label,
            printed,
            partial(pair_error, step, end=end, size=end // step, padding=padding, tau=tau),
            unmatched=unmatched,
            note="The rate is 2^-10, which the paper misprints as 10^10. Losses are rounded down.",
        )
        for label, printed, step, end, padding, tau, unmatched in TABLE_4_1
    ),
    *(
        Figure(
            SCHALLER_TEMNOV,
            "Table 4.2: how far VaR at 0.9 is below 4728.411, Poisson(2) x exponential(1000)",
            f"size 2^{r}, {name}",
            printed,
            partial(light_error, 2**r, **settings),
            unmatched=NO_SUCH_NODE if printed == "0.095" else None,
            note="The paper prints a minus sign in the naive column alone, but all four are below the true value.",
        )
        for r, row in TABLE_4_2.items()
        for (name, settings), printed in zip(COLUMNS_4_2.items(), row, strict=True)
    ),
    *(
        Figure(
            SCHALLER_TEMNOV,
            "Table 4.3: VaR at 0.9, Poisson(18) x GPD(1, 12000, 7000)",
            f"size 2^{r}, {name}",
            printed,
            partial(heavy_var, 2**r, **settings),
            within=1,
            unmatched=MISPRINT if printed == "3,130,380" else None,
            note="The paper rounds some figures and cuts off others. Nodes are 4.8 or more apart, so within 1 is "
            "the same node.",
        )
        for r, row in TABLE_4_3.items()
        for (name, settings), printed in zip(COLUMNS_4_3.items(), row, strict=True)
    ),
]
