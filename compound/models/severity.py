"""Severities made of atoms or of other severities."""

from collections.abc import Iterator
from typing import Annotated, Any

from pydantic import PlainValidator

from compound.errors import ModelError
from compound.models.families import FAMILIES, Severity
from compound.models.families.from_scipy import from_frozen
from compound.models.families.tabulated import Tabulated
from compound.models.spec import Number, Rule, choose, finite, from_0_to_1, positive, probabilities


def severity_from(data: Any) -> Severity:
    if isinstance(data, Tabulated):
        return data
    if hasattr(data, "dist") and hasattr(data, "kwds"):
        return from_frozen(data)
    classes: list[type[Severity]] = [*FAMILIES, DiscreteSeverity, Spliced, Mixture]
    return choose(data, "family", classes)


AnySeverity = Annotated[Severity, PlainValidator(severity_from)]


def table_rules(values: tuple[float, ...], probs: tuple[float, ...] | None) -> Iterator[Rule]:
    """What a discrete distribution's table must meet."""
    yield Rule("values", len(values) > 0, "must hold at least one value")
    yield Rule("values", min(values) >= 0, "must each be 0 or more", min(values))
    if probs is not None:
        yield Rule("probs", len(probs) == len(values), f"must have {len(values)} entries", len(probs))
        yield from probabilities("probs", probs)


class DiscreteSeverity(Severity):
    """A loss is one of `values`. Without `probs` they are equally likely: a sample's empirical distribution."""

    _tag = ("family", "discrete")

    values: tuple[Number, ...]
    probs: tuple[Number, ...] | None = None

    def _rules(self) -> Iterator[Rule]:
        yield from table_rules(self.values, self.probs)
        yield from super()._rules()


def _tail_weight(value: Any) -> float | str:
    if isinstance(value, str) and value == "continuous":
        return value
    try:
        return finite(value)
    except ModelError as error:
        raise ModelError(f"{error.reason}; it may also be 'continuous'") from None


class Spliced(Severity):
    """With probability `tail_weight`, `tail` conditioned above the threshold; else `body` at or below it.

    A `tail_weight` of "continuous" stands for the one that makes the density continuous: Halperin's (2).
    """

    _tag = ("family", "spliced")

    threshold: Number
    tail_weight: Annotated[Any, PlainValidator(_tail_weight)]
    body: AnySeverity
    tail: AnySeverity

    def _rules(self) -> Iterator[Rule]:
        yield from positive(self, "threshold")
        if not isinstance(self.tail_weight, str):
            yield from_0_to_1(self, "tail_weight")
        yield from super()._rules()


class Mixture(Severity):
    """A loss comes from one of `components`, chosen with the probabilities in `weights`."""

    _tag = ("family", "mixture")

    weights: tuple[Number, ...]
    components: tuple[AnySeverity, ...]

    def _rules(self) -> Iterator[Rule]:
        count = len(self.components)
        yield Rule("components", count > 0, "must hold at least one severity")
        yield Rule("weights", len(self.weights) == count, f"must have {count} entries", len(self.weights))
        yield from probabilities("weights", self.weights)
        yield from super()._rules()
