"""Shevchenko's Tables 2 to 5: Panjer's recursion and the FFT on Poisson(100) x lognormal(0, 2)."""

from functools import cache, partial

import compound
from compound.flat.cells import losses_of
from compound.methods.grid.discretise import discretise
from tests.papers.figures import SHEVCHENKO, Figure

CELL = compound.Cell(compound.Poisson(100), compound.Lognormal(0, 2))
MODEL = "Poisson(100) x lognormal(0, 2)"

# n: f_n, h_n, H_n
TABLE_2 = {
    0: ("0.364455845", "2.50419e-28", "2.50419e-28"),
    1: ("0.215872117", "5.40586e-27", "5.65628e-27"),
    2: ("0.096248034", "6.07589e-26", "6.64152e-26"),
    5847: ("2.81060e-9", "4.44337e-7", "0.998999329"),
    5848: ("2.80907e-9", "4.44061e-7", "0.998999773"),
    5849: ("2.80755e-9", "4.43785e-7", "0.999000217"),
}
TABLE_3 = {
    16: "5760",
    8: "5800",
    4: "5828",
    2: "5842",
    1: "5849",
    0.5: "5851.5",
    0.25: "5852.75",
    0.125: "5853",
    0.0625: "5853.0625",
}
# n: backward, central, forward
TABLE_4 = {
    0: ("3.72008e-44", "2.50419e-28", "1.92875e-22"),
    1: ("1.89724e-42", "5.65628e-27", "2.80718e-21"),
    5811: ("0.998953196", "0.998983158", "0.998999719"),
    5812: ("0.998953669", "0.998983612", "0.999000163"),
    5848: ("0.9989705", "0.998999773", "0.999015958"),
    5849: ("0.998970962", "0.999000217", "0.999016392"),
    5913: ("0.998999942", "0.999028056", "0.999043605"),
    5914: ("0.999000385", "0.999028482", "0.999044022"),
}
# r: tail absorbed, tail ignored, tilted
TABLE_5 = {
    14: ("5117", "5665.5", "5851.5"),
    15: ("5703.5", "5834", "5851.5"),
    16: ("5828", "5850", "5851.5"),
    17: ("5848.5", "5851.5", "5851.5"),
    18: ("5851.5", "5851.5", "5851.5"),
    19: ("5851.5", "5851.5", "5851.5"),
}
FFT_COLUMNS = {
    "tail absorbed": {"tilt": 0, "severity_tail": "absorb"},
    "tail ignored": {"tilt": 0},
    "tilt 20": {"tilt": 20},
}
# A quantile is a node, so it must be that node and no neighbour.
EXACT = 1e-9


@cache
def recursion(way):
    return compound.distribution(CELL, "panjer", step=1, discretisation=way)


def quantile(method, **options):
    return compound.distribution(CELL, method, **options).value_at_risk(0.999)


COLUMNS_2 = {
    "f": lambda n: discretise(losses_of(CELL), 1.0, n + 1, "central")[n],
    "h": lambda n: recursion("central").pmf(n),
    "H": lambda n: recursion("central").cdf(n),
}

FIGURES = [
    *(
        Figure(SHEVCHENKO, f"Table 2: Panjer's recursion at step 1, {MODEL}", f"{name}({n})", printed, partial(ours, n))
        for n, row in TABLE_2.items()
        for (name, ours), printed in zip(COLUMNS_2.items(), row, strict=True)
    ),
    *(
        Figure(
            SHEVCHENKO,
            f"Table 3: VaR at 0.999 by Panjer's recursion, {MODEL}",
            f"step {step}",
            printed,
            partial(quantile, "panjer", step=step),
            within=EXACT,
        )
        for step, printed in TABLE_3.items()
    ),
    *(
        Figure(
            SHEVCHENKO,
            f"Table 4: the cdf under three discretisations at step 1, {MODEL}",
            f"H({n}), {way}",
            printed,
            lambda n=n, way=way: recursion(way).cdf(n),
        )
        for n, row in TABLE_4.items()
        for way, printed in zip(("backward", "central", "forward"), row, strict=True)
    ),
    *(
        Figure(
            SHEVCHENKO,
            f"Table 5: VaR at 0.999 by FFT at step 0.5, {MODEL}",
            f"size 2^{r}, {name}",
            printed,
            partial(quantile, "fft", step=0.5, size=2**r, **options),
            within=EXACT,
        )
        for r, row in TABLE_5.items()
        for (name, options), printed in zip(FFT_COLUMNS.items(), row, strict=True)
    ),
]
