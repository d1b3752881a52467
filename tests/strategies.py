"""What Hypothesis draws for the property tests: cells as a config lists them, levels, and names."""

import math

from hypothesis import HealthCheck, Phase, settings
from hypothesis import strategies as st

#: The same examples in every run, and nothing kept on disk. A first call may compile, so none has a deadline.
FEW = settings(
    max_examples=40,
    phases=[Phase.generate, Phase.shrink],
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=[HealthCheck.too_slow],
)
#: The keys whose values are amounts of money. A lognormal's is exp(mu), and a Poisson's mean is not one.
MONEY = {"beta", "loc", "x0", "scale", "threshold", "attachment", "limit", "values"}


def spread(low, high):
    """Uniform in the logarithm."""
    return st.floats(math.log(low), math.log(high)).map(math.exp)


def family(name, **parameters):
    return st.fixed_dictionaries({"family": st.just(name), **parameters})


levels = st.lists(spread(1e-4, 0.5).map(lambda tail: 1 - tail), min_size=2, max_size=3)
amounts = spread(0.5, 50)
frequencies = st.one_of(
    family("poisson", mean=spread(0.05, 1e4)),
    family("negative_binomial", r=spread(0.5, 50), p=st.floats(0.05, 0.9)),
    family("binomial", n=st.integers(1, 200), p=st.floats(0.05, 0.9)),
)
lognormals = family("lognormal", mu=st.floats(-1, 3), sigma=st.floats(0.5, 3))
gpds = family("gpd", xi=st.floats(0.05, 0.9) | st.floats(1, 1.5), beta=amounts, loc=st.just(0.0) | amounts)
severities = st.one_of(
    lognormals,
    gpds,
    family("pareto", alpha=st.floats(1.1, 4), x0=amounts),
    family("weibull", shape=st.floats(0.3, 2), scale=amounts),
    family("gamma", shape=st.floats(0.3, 5), scale=amounts),
    family("spliced", threshold=spread(5, 50), tail_weight=st.floats(0.01, 0.3), body=lognormals, tail=gpds),
    family("discrete", values=st.lists(st.integers(1, 9).map(float), min_size=1, max_size=3)),
)
layers = st.lists(st.fixed_dictionaries({"attachment": amounts, "limit": amounts}), min_size=1, max_size=1)


def cells():
    required = {"frequency": frequencies, "severity": severities}
    return st.fixed_dictionaries(required) | st.fixed_dictionaries(
        required | {"per_loss": st.fixed_dictionaries({"net_of": layers})}
    )


def scaled(value, factor, key=None):
    """A cell, or a part of one, in other units of money."""
    if isinstance(value, dict):
        return {name: scaled(item, factor, name) for name, item in value.items()}
    if isinstance(value, list):
        return [scaled(item, factor, key) for item in value]
    return value + math.log(factor) if key == "mu" else value * factor if key in MONEY else value
