"""From each source's g = 1 - E exp(-s loss) to the total's transform, with the common factors averaged out."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from compound.arrays import Complexes
from compound.engines.insured.book import Book, Source
from compound.errors import MethodError
from compound.flat.counts import Counts
from compound.flat.factor import factor_rule, multiplied
from compound.models.dependence import Factor
from compound.numerics.logarithms import complex_log1p

#: Sources, each with its g. The first axis runs over s, and a second over what a `Joint` reads.
Terms = Sequence[tuple[Source, Complexes]]


class Joint(NamedTuple):
    """Sources that annual terms join, and the way from their generating function to the transform of their total."""

    terms: Terms
    read: Callable[[Complexes], Complexes]


def log_pgf(counts: Counts, g: Complexes) -> Complexes:
    return counts.log_pgf(g) if counts.values.size else counts.log_base(g)


def _in_closed_form(factor: Factor, sources: Sequence[Source]) -> bool:
    return factor.family == "gamma" and all(source.counts.poisson for source in sources)


def tied_factor(book: Book, groups: Sequence[frozenset[int]]) -> int | None:
    """The factor that moves several of these groups of treaties, which are independent only given its value."""
    tied = [
        k
        for k in range(len(book.factors))
        if sum(any(source.factor == k and source.treaties & group for source in book.sources) for group in groups) > 1
    ]
    if len(tied) > 1:
        names = " and ".join(repr(book.factors[k].name) for k in tied)
        reason = f"auto takes one factor that moves several sets of annual terms, not {names}; use monte_carlo"
        raise MethodError(reason, ["dependence"])
    return tied[0] if tied else None


def needs_rule(book: Book, tied: int | None) -> bool:
    return tied is not None or not all(
        _in_closed_form(factor, own)
        for k, factor in enumerate(book.factors)
        if (own := [source for source in book.sources if source.factor == k])
    )


def generating(terms: Terms, factors: Sequence[Factor], depth: int, given: dict[int, float] | None = None) -> Complexes:
    """The mean of the product of the (1 - g)^N, with a rule of this `depth` over each factor that needs one."""

    def log_product(own: Terms, by: float | None) -> Complexes:
        return sum(log_pgf(source.counts if by is None else multiplied(source.counts, by), g) for source, g in own)  # type: ignore[return-value]

    log, product = np.zeros((1, 1), complex), np.ones((1, 1), complex)
    for k in dict.fromkeys(source.factor for source, _ in terms):
        own = [term for term in terms if term[0].factor == k]
        if k is None or k in (given or {}):
            log = log + log_product(own, None if k is None else (given or {})[k])
        elif _in_closed_form(factors[k], [source for source, _ in own]):
            log = log - complex_log1p(-factors[k].variance * log_product(own, None)) / factors[k].variance
        else:
            rule = zip(*factor_rule(factors[k], depth), strict=True)
            product = product * sum(weight * np.exp(log_product(own, value)) for value, weight in rule)
    return np.asarray(np.exp(log) * product, complex)


def total_transform(book: Book, plain: Terms, joints: Sequence[Joint], tied: int | None, depth: int) -> Complexes:
    """The product of what the joints read, and of the plain sources. Those go with the joint that has their factor."""
    groups = []
    for joint in joints:
        owned = {source.factor for source, _ in joint.terms} - {None, tied}
        groups.append(Joint([*joint.terms, *(term for term in plain if term[0].factor in owned)], joint.read))
        plain = [term for term in plain if term[0].factor not in owned]

    def product(given: dict[int, float]) -> Complexes:
        found = generating(plain, book.factors, depth, given)[:, 0]
        for terms, read in groups:
            found = found * read(generating(terms, book.factors, depth, given))
        return found

    if tied is None:
        return product({})
    rule = zip(*factor_rule(book.factors[tied], depth), strict=True)
    return sum(weight * product({tied: value}) for value, weight in rule)  # type: ignore[return-value]
