"""From each source's g = 1 - E exp(-s loss) to the generating function of their sum."""

from collections.abc import Sequence

import numpy as np

from compound.arrays import Complexes, Values
from compound.engines.insured.book import Source
from compound.flat.counts import Counts
from compound.flat.factor import factor_rule, multiplied
from compound.models.dependence import Factor
from compound.numerics.logarithms import complex_log1p, exponential

#: Sources, each with its g. The first axis runs over s, and the second over the frequencies of a lattice.
Terms = Sequence[tuple[Source, Complexes]]


def log_pgf(counts: Counts, g: Complexes) -> Complexes:
    return counts.log_pgf(g) if counts.values.size else counts.log_base(g)


def log_product(terms: Terms, by: Values | None = None) -> Complexes:
    """Of the sources' generating functions, with their mean counts multiplied `by` a factor's value."""
    logs = [log_pgf(source.counts if by is None else multiplied(source.counts, by), g) for source, g in terms]
    return sum(logs[1:], logs[0])


def in_closed_form(factor: Factor, sources: Sequence[Source]) -> bool:
    return factor.family == "gamma" and all(source.counts.poisson for source in sources)


def generating(terms: Terms, factors: Sequence[Factor], depth: int) -> Complexes:
    """The mean of the product of the (1 - g)^N, with a rule of this `depth` over each factor that needs one.

    It knows of no copula.
    """
    parts = []
    for k in dict.fromkeys(source.factor for source, _ in terms):
        own = [term for term in terms if term[0].factor == k]
        if k is None:
            parts.append(exponential(log_product(own)))
        elif in_closed_form(factors[k], [source for source, _ in own]):
            variance = factors[k].variance
            parts.append(exponential(-complex_log1p(-variance * log_product(own)) / variance))
        else:
            rule = zip(*factor_rule(factors[k], depth), strict=True)
            parts.append(np.asarray(sum(weight * exponential(log_product(own, value)) for value, weight in rule)))
    product = parts.pop() if parts else np.ones((1, 1), complex)
    for part in parts:
        product = product * part
    return product
