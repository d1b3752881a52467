"""Shevchenko's Tables 7 to 9 and Example 9.4: direct numerical integration, and the closed-form approximations."""

import math
import warnings
from functools import partial

import compound
from compound import GPD, Cell, Lognormal, Poisson
from tests.papers.figures import SHEVCHENKO, Figure, Unmatched

CELL = Cell(Poisson(100), Lognormal(0, 2))

# K: without the tail correction, and with it.
TABLE_7 = {
    2: ("0.9938318", "0.9999174"),
    3: ("1.0093983", "0.9993260"),
    4: ("1.0110203", "0.9991075"),
    5: ("1.0080086", "0.9990135"),
    10: ("0.9980471", "0.9989910"),
    20: ("0.9990605", "0.9990002"),
    40: ("0.9989996", "0.9990000"),
    80: ("0.9990000", "0.9990000"),
}

# The Poisson mean, the VaR that all three methods print, DNI's K and n0, and the lattice's step and size.
TABLES_8_AND_9 = {
    "Table 8: VaR at 0.999 of Poisson x lognormal(0, 2)": (
        Lognormal(0, 2),
        [
            (0.1, "105.36", 50, 2, 2**-7, 2**14),
            (10, "1,779.1", 25, 1, 2**-3, 2**14),
            (1000, "21,149", 25, 1, 2**-4, 2**19),
        ],
    ),
    "Table 9: VaR at 0.999 of Poisson x GPD(1, 1)": (
        GPD(1, 1),
        [(0.1, "99.352", 100, 2, 2**-7, 2**14), (10, "10,081", 100, 2, 1, 2**14), (1000, "1.0128e6", 100, 1, 1, 2**21)],
    ),
}


def truncated_cdf(cycles, corrected):
    return compound.distribution(CELL, "dni", cycles=cycles, subdivisions=1, tail_correction=corrected).cdf(5853.1)


def quantile(mean, severity, method):
    with warnings.catch_warnings(action="ignore", category=compound.ToleranceWarning):  # five digits are printed
        return compound.distribution(Cell(Poisson(mean), severity), method).value_at_risk(0.999)


def comparisons():
    note = "With the paper's settings. Its Monte Carlo rows are samples, which no other program can repeat."
    for table, (severity, rows) in TABLES_8_AND_9.items():
        for mean, printed, cycles, subdivisions, step, size in rows:
            methods = {
                f"DNI, K = {cycles}, n0 = {subdivisions}": {
                    "name": "dni",
                    "cycles": cycles,
                    "subdivisions": subdivisions,
                },
                f"FFT, step {step}": {"name": "fft", "step": step, "size": size, "tilt": 20},
                f"Panjer, step {step}": {"name": "panjer", "step": step},
            }
            for label, method in methods.items():
                ours = partial(quantile, mean, severity, method)
                slow = mean == 1000 and method["name"] == "panjer"  # up to a million nodes, and their square in work
                yield Figure(SHEVCHENKO, table, f"mean {mean}, {label}", printed, ours, note=note, slow=slow)


def gamma_parameter(name):
    return getattr(compound.distribution(CELL, "translated_gamma")._law, f"_{name}")


EXAMPLE = partial(Figure, SHEVCHENKO, "Example 9.4: moments and the translated gamma, Poisson(100) x lognormal(0, 2)")
CUT_SHORT = "The paper cuts the digits off and does not round them."

FIGURES = [
    *(
        Figure(
            SHEVCHENKO,
            "Table 7: the cdf at 5853.1 by DNI, Poisson(100) x lognormal(0, 2)",
            f"K = {cycles}, {'with' if corrected else 'without'} the tail correction",
            row[corrected],
            partial(truncated_cdf, cycles, corrected),
        )
        for cycles, row in TABLE_7.items()
        for corrected in (False, True)
    ),
    *comparisons(),
    EXAMPLE("mean", "738.9056", lambda: compound.moments(CELL).mean),
    EXAMPLE("variance", "298095.7987", lambda: compound.moments(CELL).variance),
    EXAMPLE(
        "skewness",
        "40.3428",
        lambda: compound.moments(CELL).skewness,
        unmatched=Unmatched(CUT_SHORT, math.exp(6) / 10, "closed form", 1e-10),
    ),
    EXAMPLE(
        "alpha",
        "0.002457",
        partial(gamma_parameter, "shape"),
        unmatched=Unmatched(CUT_SHORT, 400 * math.exp(-12), "closed form", 1e-14),
    ),
    EXAMPLE("beta", "11013.2329", partial(gamma_parameter, "scale")),
    EXAMPLE(
        "a",
        "711.8385",
        partial(gamma_parameter, "shift"),
        unmatched=Unmatched(CUT_SHORT, 100 * math.exp(2) - 200 * math.exp(-2), "closed form", 1e-9),
    ),
]
