"""Shevchenko's Example 4.3: which order statistics give the quantile and its interval."""

from compound.methods.monte_carlo.estimates import order_statistics
from tests.papers.figures import SHEVCHENKO, Figure

FIGURES = [
    Figure(
        SHEVCHENKO,
        "Example 4.3: ranks for the 0.999 quantile of 50,000 samples, and for its 95% interval",
        label,
        printed,
        lambda position=position: order_statistics(50_000, 0.999, 0.95)[position],
        note="The printed s is (29) rounded up, although the formula as printed rounds it down.",
    )
    for position, (label, printed) in enumerate([("r", "49936"), ("the estimate", "49951"), ("s", "49964")])
]
