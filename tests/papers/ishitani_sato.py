"""Ishitani and Sato's Tables 2, 12 and 15 to 19: the single-loss approximation and the wavelet method, at 0.999."""

import math
from dataclasses import replace
from functools import cache, partial

from scipy import special

import compound
from compound import GPD, Cell, Lognormal, Poisson
from tests.papers.figures import ISHITANI_SATO, Figure, Unmatched

#: The values of Table 1 that would otherwise be refined.
TABLE_1 = {"name": "wavelet", "step": 0.001, "resolution": 13, "terms": 30}

# For each Poisson mean, the single-loss figure and the wavelet's. A star marks one that ours does not match.
MEANS = (0.1, 10, 1000, 10_000)
PRINTED = {
    Lognormal(0, 2): ("1.049e2 1.054e2", "1.700e3* 1.780e3*", "1.346e4* 2.116e4*", "3.284e4* 1.084e5"),
    Lognormal(1, 1): ("2.784e1 2.845e1", "1.121e2 1.720e2", "3.153e2 5.257e3*"),
    Lognormal(1, 2): ("2.851e2 2.865e2", "4.619e3 4.837e3", "3.657e4 5.752e4*"),
    Lognormal(1, 3): ("2.919e3 2.924e3", "1.905e5* 1.925e5", "4.244e6* 4.489e6", "1.618e7* 1.865e7*"),
    GPD(0.9, 1): ("6.900e1 6.931e1", "4.422e3 4.481e3", "2.791e5 2.864e5"),
    GPD(1, 1): ("9.900e1 9.937e1", "9.999e3 1.008e4", "1.000e6 1.013e6", "1.000e7 1.015e7"),
    GPD(1.1, 1): ("1.432e2 1.436e2", "2.283e4 2.297e4", "3.619e6 3.646e6"),
    GPD(2, 2): ("9.999e3 1.000e4", "1.000e8 1.000e8", "1.000e12 1.000e12", "1.000e14 1.000e14"),
}

QUANTILE = (
    "The single-loss figure is a lognormal quantile, which has a closed form. The printed one is up to 0.13% above it."
)
BINS = (
    "The method's answer is the middle of a bin, so ours is up to one bin above the true VaR: a whole bin where that "
    "lies just above the middle of one. The single-loss figure sets the bins. The paper's is inexact for the "
    "lognormal, so its bins are not ours."
)

# Tables 15 to 19 vary one setting each: its symbol, its option and its values. Then a row for each Poisson mean.
DAMPING = -0.025 * math.log(1e-14)
VARIED = {
    15: ("m", "resolution", (12, 13, 14)),
    16: ("gamma", "damping", (0.9 * DAMPING, DAMPING, 1.1 * DAMPING)),
    17: ("c*", "scaled_var", (0.279, 0.31, 0.341)),
    18: ("q", "acceleration", (4, 6, 8)),
    19: ("n(epsilon)", "terms", (20, 30, 40)),
}
UNMOVED = ("1.0540e2 " * 3, "1.7797e3 " * 3, "2.1158e4* " * 3, "1.0836e5 " * 3)
ROBUSTNESS = {
    15: (
        "1.0542e2 1.0540e2 1.0539e2*",
        "1.7794e3 1.7797e3 1.7799e3*",
        "2.1161e4* 2.1158e4* 2.1165e4*",
        "1.0838e5 1.0836e5 1.0836e5",
    ),
    16: UNMOVED,
    17: (
        "1.0537e2 1.0540e2 1.0539e2",
        "1.7797e3 1.7797e3 1.7797e3",
        "2.1149e4* 2.1158e4* 2.1147e4*",
        "1.0837e5 1.0836e5 1.0836e5",
    ),
    18: UNMOVED,
    19: (*UNMOVED[:3], "1.0835e5 1.0836e5 1.0835e5*"),
}
NO_SHIFT = (
    "With `shift: 0`, and otherwise Table 1's settings. Each printed figure is the middle of a bin that is not shifted."
)
OTHER_BIN = (
    "The paper's figure is the middle of another bin than the first above the true VaR, which is ours. "
    "See [wavelet](methods/wavelet.md#the-papers-tables)."
)


def quantile(severity, mean, method):
    return compound.risk(Cell(Poisson(mean), severity), [0.999], method).VaR[0]


@cache
def true_quantile(severity, mean):
    return quantile(severity, mean, "auto")


def lognormal_quantile(severity, mean):
    return math.exp(severity.mu - severity.sigma * special.ndtri(0.001 / mean))


def bin_width(severity, mean, settings):
    return lognormal_quantile(severity, mean) / settings.get("scaled_var", 0.31) / 2 ** settings["resolution"]


def unmatched(severity, mean, method):
    if method == "single_loss":
        single_loss = lognormal_quantile(severity, mean)
        return Unmatched(QUANTILE, single_loss, "closed form", 1e-10 * single_loss)
    return Unmatched(BINS, partial(true_quantile, severity, mean), "auto", bin_width(severity, mean, method))


def figures():
    for severity, row in PRINTED.items():
        first, second = (value for key, value in severity.to_dict().items() if key not in ("family", "loc"))
        family = "GPD" if isinstance(severity, GPD) else "lognormal"
        for mean, pair in zip(MEANS, row, strict=False):
            table = "Table 2: VaR at 0.999" if mean < 10_000 else "Table 12: VaR at 0.999, at a mean of 10,000"
            for name, method, printed in zip(
                ("single loss", "wavelet"), ("single_loss", TABLE_1), pair.split(), strict=True
            ):
                yield Figure(
                    ISHITANI_SATO,
                    table,
                    f"Poisson({mean}) x {family}({first:g}, {second:g}), {name}",
                    printed.rstrip("*"),
                    partial(quantile, severity, mean, method),
                    unmatched=unmatched(severity, mean, method) if printed.endswith("*") else None,
                    note="With Table 1's settings, and a bracket that the method finds itself.",
                )


def robustness():
    severity = Lognormal(0, 2)
    for number, (symbol, option, values) in VARIED.items():
        for mean, row in zip(MEANS, ROBUSTNESS[number], strict=True):
            for value, printed in zip(values, row.split(), strict=True):
                method = TABLE_1 | {"shift": 0, option: value}
                other_bin = replace(unmatched(severity, mean, method), reason=OTHER_BIN)
                yield Figure(
                    ISHITANI_SATO,
                    f"Table {number}: VaR at 0.999 as {symbol} varies, Poisson x lognormal(0, 2)",
                    f"mean {mean}, {symbol} = {value:.4g}",
                    printed.rstrip("*"),
                    partial(quantile, severity, mean, method),
                    unmatched=other_bin if printed.endswith("*") else None,
                    note=NO_SHIFT,
                    slow=mean != 10,
                )


FIGURES = [*figures(), *robustness()]
