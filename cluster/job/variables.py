"""Every variable of a store, declared once."""

from typing import NamedTuple

#: The version of this layout. Every release opens every earlier one.
FORMAT_VERSION = 1

MONEY = "{currency}"


class Variable(NamedTuple):
    #: Its own dimensions. Those of the sweep come before them.
    dimensions: tuple[str, ...]
    long_name: str
    units: str = MONEY
    dtype: str = "float64"


def _with_errors(name: str, dimensions: tuple[str, ...], long_name: str, units: str = MONEY) -> dict[str, Variable]:
    """VaR, ES and their errors, in the order of `Derivatives`. `name` and `long_name` are templates."""
    measures = {"VaR": "value at risk", "ES": "expected shortfall"}
    return {
        name.format(short) + suffix: Variable(dimensions, prefix + long_name.format(long), units)
        for suffix, prefix in (("", ""), ("_error", "estimated absolute error of the "))
        for short, long in measures.items()
    }


RISK = _with_errors("{}", ("cell", "level"), "{}")
DETAILS = {
    "method": Variable(("cell", "level"), "method that gave the figures", "1", "int8"),
    "expected_loss": Variable(("cell",), "expected loss"),
}
CDF = {
    "loss": Variable(("cell", "point"), "loss"),
    "cdf": Variable(("cell", "point"), "probability of at most this loss", "1"),
}
OCCURRENCE = {"largest_loss": Variable(("cell", "level"), "quantile of the year's largest loss")}
CONTRIBUTIONS = _with_errors("{}_contribution", ("cell", "level"), "Euler contribution to the total's {}")
GROUPS = _with_errors("group_{}", ("group", "level"), "stand-alone {} of the group")
SENSITIVITIES = _with_errors(
    "{}_sensitivity", ("parameter", "level"), "derivative of the total's {}", MONEY + " per unit of the parameter"
)
#: These have the grid's dimensions, but not `draw`.
PREDICTIVE = _with_errors("predictive_{}", ("cell", "level"), "{} of the mixture over draws") | {
    f"predictive_{name}_sampling_error": Variable(
        ("cell", "level"), f"half of a 95% interval for the predictive {name} of endless draws"
    )
    for name in ("VaR", "ES")
}
#: This has `draw`, but not the grid's dimensions.
INPUTS = {"inputs": Variable(("input",), "drawn value", "unit of the parameter")}

VARIABLES = RISK | DETAILS | CDF | CONTRIBUTIONS | GROUPS | SENSITIVITIES | PREDICTIVE | INPUTS | OCCURRENCE

#: The store's own dimensions, and what their coordinates mean.
DIMENSIONS = {
    "cell": "cell",
    "level": "confidence level",
    "point": "point of the CDF grid",
    "draw": "draw",
    "input": "drawn parameter",
    "group": "group of cells",
    "parameter": "parameter",
}

#: Names that a label or a grid dimension cannot have. A history joins stores along `run`. Later names are reserved
#: only where they are used.
RESERVED = frozenset({*VARIABLES, *DIMENSIONS, "run", "zarr.json"}).difference(OCCURRENCE)
