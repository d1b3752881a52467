"""Draws of uncertain parameters: from distributions joined by a Gaussian copula, or given as samples."""

import hashlib
import math
from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import Annotated, Any, ClassVar

import numpy as np
from pydantic import PlainValidator
from scipy import special

from cluster.job import limits
from compound.arrays import Floats
from compound.errors import ModelError
from compound.models.spec import Number, Rule, Spec, Text, Whole, choose, not_negative, positive, unknown

# Correlations printed to a dozen digits may miss semi-definiteness by this much.
_ROUNDING = 1e-10
# Philox gives this many 64-bit words for each value of its counter.
_WORDS = 4


class Marginal(Spec):
    """One parameter's distribution, given by `mean` and `sd` or by the family's own two parameters."""

    _own: ClassVar[tuple[str, ...]] = ()

    mean: Number | None = None
    sd: Number | None = None

    def _rules(self) -> Iterator[Rule]:
        given = tuple(name for name, value in self if value is not None)
        need = "give mean and sd" + (f", or {' and '.join(self._own)}" if self._own else "")
        yield Rule(given[-1] if given else "mean", bool(given) and given in (("mean", "sd"), self._own), need)

    def _pair(self) -> tuple[float, float]:
        """The family's own parameters."""
        if self.mean is None or self.sd is None:
            return getattr(self, self._own[0]), getattr(self, self._own[1])
        return self._matching(self.mean, self.sd)

    def _matching(self, mean: float, sd: float) -> tuple[float, float]:
        return mean, sd

    def at(self, scores: Floats) -> Floats:
        """The quantiles that have the ranks of these standard normal scores."""
        raise NotImplementedError


class Normal(Marginal):
    _tag = ("family", "normal")

    def _rules(self) -> Iterator[Rule]:
        yield from super()._rules()
        yield from not_negative(self, "sd")

    def at(self, scores: Floats) -> Floats:
        mean, sd = self._pair()
        return mean + sd * scores


class Lognormal(Marginal):
    _tag = ("family", "lognormal")
    _own = ("mu", "sigma")

    mu: Number | None = None
    sigma: Number | None = None

    def _rules(self) -> Iterator[Rule]:
        yield from super()._rules()
        yield from positive(self, "mean")
        yield from not_negative(self, "sd", "sigma")

    def _matching(self, mean: float, sd: float) -> tuple[float, float]:
        variance = math.log1p((sd / mean) * (sd / mean))
        return math.log(mean) - variance / 2, math.sqrt(variance)

    def at(self, scores: Floats) -> Floats:
        mu, sigma = self._pair()
        return np.exp(mu + sigma * scores)


class Gamma(Marginal):
    _tag = ("family", "gamma")
    _own = ("shape", "scale")

    shape: Number | None = None
    scale: Number | None = None

    def _rules(self) -> Iterator[Rule]:
        yield from super()._rules()
        yield from positive(self, "mean", "sd", "shape", "scale")

    def _matching(self, mean: float, sd: float) -> tuple[float, float]:
        return (mean / sd) * (mean / sd), sd * sd / mean

    def at(self, scores: Floats) -> Floats:
        shape, scale = self._pair()
        return scale * special.gammaincinv(shape, _ranks(scores))


class Uniform(Marginal):
    _tag = ("family", "uniform")
    _own = ("low", "high")

    low: Number | None = None
    high: Number | None = None

    def _rules(self) -> Iterator[Rule]:
        yield from super()._rules()
        yield from not_negative(self, "sd")
        low, high = self._pair()
        yield Rule("high", high >= low, "must be at least low", high)

    def _matching(self, mean: float, sd: float) -> tuple[float, float]:
        return mean - math.sqrt(3) * sd, mean + math.sqrt(3) * sd

    def at(self, scores: Floats) -> Floats:
        low, high = self._pair()
        return low + (high - low) * _ranks(scores)


class Beta(Marginal):
    _tag = ("family", "beta")
    _own = ("a", "b")

    a: Number | None = None
    b: Number | None = None

    def _rules(self) -> Iterator[Rule]:
        yield from super()._rules()
        yield from positive(self, "sd", "a", "b")
        if self.mean is not None and self.sd is not None:
            yield Rule("mean", 0 < self.mean < 1, "must be above 0 and below 1", self.mean)
            widest = math.sqrt(self.mean * (1 - self.mean))
            yield Rule("sd", self.sd < widest, f"must be below {widest:.6g} for this mean", self.sd)

    def _matching(self, mean: float, sd: float) -> tuple[float, float]:
        concentration = mean * (1 - mean) / sd / sd - 1
        return mean * concentration, (1 - mean) * concentration

    def at(self, scores: Floats) -> Floats:
        return special.betaincinv(*self._pair(), _ranks(scores))


class Pert(Marginal):
    """The beta from `low` to `high` with this mode, whose shapes sum to 6."""

    _tag = ("family", "pert")

    low: Number
    mode: Number
    high: Number

    def _rules(self) -> Iterator[Rule]:
        for key in ("mean", "sd"):
            yield Rule(key, getattr(self, key) is None, "does not apply to a pert; give low, mode and high")
        yield Rule("high", 0 < self.high - self.low < math.inf, "must be above low", self.high)
        yield Rule("mode", self.low <= self.mode <= self.high, "must be from low to high", self.mode)

    def at(self, scores: Floats) -> Floats:
        width = self.high - self.low
        a = 1 + 4 * (self.mode - self.low) / width
        return self.low + width * special.betaincinv(a, 6 - a, _ranks(scores))


def _ranks(scores: Floats) -> Floats:
    return np.minimum(special.ndtr(scores), 1 - 2.0**-53)


def _marginal(data: Any) -> Marginal:
    return choose(data, "family", (Normal, Lognormal, Gamma, Uniform, Beta, Pert))


def _column(data: Any) -> Floats:
    try:
        values = np.ascontiguousarray(data, dtype=float)
    except (TypeError, ValueError, OverflowError):
        raise ModelError("must be a list of numbers") from None
    if np.ndim(data) != 1 or values.size == 0:
        raise ModelError("must be a flat list of at least one number")
    for row in np.flatnonzero(~np.isfinite(values))[:1].tolist():
        raise ModelError(f"must be a finite number, not {values[row]}", [row])
    return values


class Draws(Spec):
    """`count` draws from the distributions in `parameters`, or the first `count` of `samples` (by default all)."""

    count: Whole | None = None
    seed: Whole = 0
    parameters: dict[Text, Annotated[Marginal, PlainValidator(_marginal)]] | None = None
    correlations: tuple[tuple[Text, Text, Number], ...] = ()
    samples: dict[Text, Annotated[Any, PlainValidator(_column)]] | None = None

    def _rules(self) -> Iterator[Rule]:
        one_source = bool(self.parameters) != bool(self.samples)
        yield Rule("parameters", one_source, "give either parameters with their distributions, or a file of draws")
        yield Rule("count", self.count is not None or bool(self.samples), "is required")
        limits.within(self.count or 0, limits.POINTS, "draws", ("count",))
        yield Rule("count", self.count is None or self.count > 0, "must be at least 1")
        yield Rule("seed", self.seed >= 0, "must be 0 or more")
        if self.samples:
            lengths = {len(values) for values in self.samples.values()}
            yield Rule("samples", len(lengths) == 1, f"the columns must have one length, not {sorted(lengths)}")
            yield Rule("count", self.size <= min(lengths), f"must be at most the {min(lengths)} draws given", self.size)
            yield Rule("correlations", not self.correlations, "cannot be put on a file of draws, which has its own")
        _ = self._loadings

    @property
    def size(self) -> int:
        return self.count or len(next(iter((self.samples or {}).values())))

    @property
    def paths(self) -> list[str]:
        """The store's `input` coordinate."""
        return list(self.parameters or self.samples or ())

    @cached_property
    def _loadings(self) -> dict[str, dict[str, float]]:
        """The symmetric square root of the correlation matrix, by row, for the parameters that have a correlation."""
        pairs: dict[frozenset[str], float] = {}
        known = set(self.paths)
        for position, (first, second, rho) in enumerate(self.correlations):
            place = ("correlations", position)
            for slot, path in enumerate((first, second)):
                if path not in known:
                    raise ModelError(unknown("drawn parameter", path, self.paths), (*place, slot))
            if first == second or frozenset((first, second)) in pairs:
                raise ModelError("must name two different parameters, and each pair only once", place)
            if abs(rho) > 1:
                raise ModelError(f"must be from -1 to 1, not {rho:g}", (*place, 2))
            pairs[frozenset((first, second))] = rho
        limits.within(len({path for pair in pairs for path in pair}), limits.CORRELATED, "correlated parameters")
        return {path: row for paths in _connected(pairs) for path, row in _square_root(paths, pairs).items()}

    def _scores(self, path: str, start: int, stop: int) -> Floats:
        """Independent normal scores. Each is a function of the seed, the path and the draw's index alone."""
        key = int.from_bytes(hashlib.sha256(f"{self.seed} {path}".encode()).digest()[:16], "little")
        counter, skip = divmod(start, _WORDS)
        words = np.random.Philox(counter=counter, key=key).random_raw(skip + stop - start)[skip:]
        return special.ndtri(((words >> np.uint64(12)) + 0.5) * 2.0**-52)

    def between(self, start: int, stop: int) -> Floats:
        """These draws, with axes (draw, input)."""
        if self.samples:
            return np.stack([values[start:stop] for values in self.samples.values()], axis=1)
        scores = {path: self._scores(path, start, stop) for path in self.paths}
        columns = []
        for path, marginal in (self.parameters or {}).items():
            # Summed term by term: a matrix product rounds differently for different numbers of draws.
            loadings = self._loadings.get(path, {path: 1.0})
            with np.errstate(over="ignore"):
                columns.append(marginal.at(np.asarray(sum(weight * scores[at] for at, weight in loadings.items()))))
        return np.stack(columns, axis=1)

    def to_dict(self) -> dict[str, Any]:
        """The samples stay arrays."""
        if self.samples:
            return {"samples": {path: values[: self.size] for path, values in self.samples.items()}}
        return super().to_dict()


def _connected(pairs: Mapping[frozenset[str], float]) -> list[tuple[str, ...]]:
    """The sets of parameters that correlations join."""
    if not pairs:
        return []
    from scipy.sparse import coo_array, csgraph

    paths = sorted({path for pair in pairs for path in pair})
    position = {path: j for j, path in enumerate(paths)}
    first, second = np.transpose([[position[path] for path in pair] for pair in pairs])
    graph = coo_array((np.ones(len(pairs)), (first, second)), shape=(len(paths),) * 2)
    count, labels = csgraph.connected_components(graph, directed=False)
    return [tuple(paths[j] for j in np.flatnonzero(labels == label)) for label in range(count)]


def _square_root(paths: tuple[str, ...], pairs: Mapping[frozenset[str], float]) -> dict[str, dict[str, float]]:
    matrix = np.array([[pairs.get(frozenset((a, b)), float(a == b)) for b in paths] for a in paths])
    values, vectors = np.linalg.eigh(matrix)
    if values[0] < -_ROUNDING * len(paths):
        need = "must form a positive semi-definite matrix, with 0 for the pairs left out"
        raise ModelError(f"{need}; its least eigenvalue is {values[0]:.3g}", ["correlations"])
    root = (vectors * np.sqrt(np.where(values > _ROUNDING, values, 0))) @ vectors.T
    return {path: dict(zip(paths, row, strict=True)) for path, row in zip(paths, root.tolist(), strict=True)}
