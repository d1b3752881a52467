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
_SAMPLING_ERRORS = {
    f"predictive_{name}_sampling_error": Variable(
        ("cell", "level"), f"half of a 95% interval for the predictive {name} of endless draws"
    )
    for name in ("VaR", "ES")
}
#: These have the grid's dimensions, but not `draw`.
PREDICTIVE = _with_errors("predictive_{}", ("cell", "level"), "{} of the mixture over draws") | _SAMPLING_ERRORS
#: This has `draw`, but not the grid's dimensions.
INPUTS = {"inputs": Variable(("input",), "drawn value", "unit of the parameter")}

#: Each of these is "gross_" and the name of a variable of the net loss.
GROSS = _with_errors("gross_{}", ("cell", "level"), "{} before insurance") | {
    "gross_expected_loss": Variable(("cell",), "expected loss before insurance")
}
GROSS_CDF = {
    "gross_loss": Variable(("cell", "point"), "loss before insurance"),
    "gross_cdf": Variable(("cell", "point"), "probability of at most this loss before insurance", "1"),
}
CAPITAL = {"capital": Variable(("cell", "level"), "capital, under the cap on relief from insurance")}
RECOVERIES = _with_errors("recovery_{}", ("policy", "level"), "{} of what the policy pays") | {
    "expected_recovery": Variable(("policy",), "mean of what the policy pays"),
    "premium": Variable(("policy",), "pure premium, given the rates of reinstatement"),
    "attach_probability": Variable(("policy",), "probability that the policy pays", "1"),
    "exhaust_probability": Variable(("policy",), "probability that the policy pays its annual limit", "1"),
}

# What release 0.1.0 did not have.
_LATER = _SAMPLING_ERRORS | OCCURRENCE | GROSS | GROSS_CDF | CAPITAL | RECOVERIES
VARIABLES = RISK | DETAILS | CDF | CONTRIBUTIONS | GROUPS | SENSITIVITIES | PREDICTIVE | INPUTS | _LATER

#: The store's own dimensions, and what their coordinates mean.
DIMENSIONS = {
    "cell": "cell",
    "level": "confidence level",
    "point": "point of the CDF grid",
    "draw": "draw",
    "input": "drawn parameter",
    "group": "group of cells",
    "parameter": "parameter",
    "policy": "policy",
}

#: Names that a label or a grid dimension cannot have. A history joins stores along `run`. Later names are reserved
#: only where they are used.
RESERVED = frozenset({*VARIABLES, *DIMENSIONS, "run", "zarr.json"}).difference(_LATER, ["policy"])
