"""Section 6's example. Its VaR is only drawn, in Figure 3, so the figures here are the inputs that it prints."""

import functools

import numpy as np

import compound
from compound.flat.cells import losses_of
from compound.methods.contour.severity import Body, parts_of
from tests.papers.figures import HALPERIN, Figure, Unmatched

THRESHOLD = 100_000
BODY_MEAN, BODY_VARIANCE = 63_877.92, 2.625e8
# The paper gives only the body's range, mean and variance. This lognormal has them.
CELL = compound.Cell(
    compound.Poisson(20),
    compound.Spliced(
        threshold=THRESHOLD,
        tail_weight=0.35,
        body=compound.Lognormal(10.95225774, 0.5465829, lower=40_000),
        tail=compound.Pareto(1.2, THRESHOLD),
    ),
)


@functools.cache
def coefficients():
    """m1 and m2 of (39), as the expansion uses them."""
    (body,) = (part for part in parts_of(losses_of(CELL)) if isinstance(part, Body))
    return body.moments(np.array([1.0, 2.0]), THRESHOLD) / [1, 2]


def coefficient(order, printed, reason, expected):
    return Figure(
        HALPERIN,
        "Section 6: the body's coefficients, Poisson(20) with a spliced Pareto tail",
        f"m{order}",
        printed,
        lambda: coefficients()[order - 1],
        unmatched=Unmatched(reason, expected, "(39) with the printed mean and variance", 1e-5),
        note="The paper draws its VaR at 0.999 but prints no value. docs/methods/contour.md gives ours.",
    )


FIGURES = [
    coefficient(1, "-0.6388", "By (39), m1 is the mean over x0, which is positive.", BODY_MEAN / THRESHOLD),
    coefficient(
        2,
        "0.0131",
        "By (39), m2 is half the second raw moment over x0 squared. The paper prints half the variance.",
        (BODY_VARIANCE + BODY_MEAN**2) / 2 / THRESHOLD**2,
    ),
]
