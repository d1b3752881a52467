"""Ishitani and Sato's Tables 2 and 12: the single-loss approximation and the wavelet method, at 0.999."""

import json
import math
from functools import partial
from pathlib import Path

from scipy import special

import compound
from compound import GPD, Cell, Lognormal, Poisson
from tests.papers.figures import ISHITANI_SATO, Figure, Unmatched

REFERENCE = {
    row["name"]: row["VaR"] for row in json.loads((Path(__file__).parents[1] / "data/reference.json").read_text())
}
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
    "The method's answer is the middle of a bin, and the single-loss figure sets the bins. The paper's is inexact for "
    "the lognormal, so its bins are likely not ours; and its 13 bisections can stop short of a single bin. Ours is "
    "within one bin of the true VaR."
)


def quantile(severity, mean, method):
    return compound.risk(Cell(Poisson(mean), severity), [0.999], method).VaR[0]


def lognormal_quantile(severity, mean):
    return math.exp(severity.mu - severity.sigma * special.ndtri(0.001 / mean))


def unmatched(severity, mean, method):
    single_loss = lognormal_quantile(severity, mean)
    if method == "single_loss":
        return Unmatched(QUANTILE, single_loss, "closed form", 1e-10 * single_loss)
    known_mu = 0 if severity.sigma == 2 else 1  # a change of mu only scales the total
    true = REFERENCE[f"poisson({mean})-lognormal({known_mu},{severity.sigma:g})"] * math.exp(severity.mu - known_mu)
    return Unmatched(BINS, true, "reference value", single_loss / 0.31 / 2**13)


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


FIGURES = list(figures())
