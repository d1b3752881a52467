"""What is valid as it is written, but seldom meant."""

from collections.abc import Iterator

from compound.errors import ModelError, Place
from compound.models.families import GPD, Severity
from compound.models.parameters import solutions_in
from compound.models.policies import about, rates
from compound.models.portfolio import Cell, Portfolio
from compound.models.severity import Mixture, Spliced
from compound.models.spec import kind_of

# No reinstatement costs this many premiums, so such a rate was written in per cent.
_SUSPECT_RATE = 10


def likely_slips(model: Portfolio) -> Iterator[ModelError]:
    """Each in the form of an error, for its place and its words. They are for warnings, and are never raised."""
    for position, cell in enumerate(model.cells):
        kept = cell.__dict__  # every call asks, and the search would take longer than the solve
        if "_slips" not in kept:
            kept["_slips"] = list(_slips_of(cell))
        yield from (ModelError(reason, ("cells", position, *place), cell.name) for place, reason in kept["_slips"])
    for position, policy in enumerate(model.policies or ()):
        if (rate := max(rates(policy), default=0)) >= _SUSPECT_RATE:
            reason = f"a rate of {rate:g} costs {rate:g} times the premium; for {rate:g}% write {rate / 100:.12g}"
            yield about(ModelError(reason, ["reinstatements"]), position, policy.name).inside("policies")


def _slips_of(cell: Cell) -> Iterator[tuple[Place, str]]:
    for place, _, solution in solutions_in(cell):
        yield from (((*place, *inner), reason) for inner, reason in solution.doubts)
    if isinstance(cell.severity, Spliced | Mixture):
        for place, threshold in _unshifted_tails(cell.severity, ("severity",), None):
            reason = (
                f"this GPD has no `loc`, so it starts at 0 and is only conditioned above the threshold. If it was "
                f"fitted to the excesses, set `loc` to {threshold:.12g}; if it is meant, set `loc` to 0"
            )
            yield place, reason


def _unshifted_tails(severity: Severity, place: Place, threshold: float | None) -> Iterator[tuple[Place, float]]:
    """`threshold` is that of the splice in whose tail the severity is."""
    if isinstance(severity, Spliced):
        yield from _unshifted_tails(severity.body, (*place, "body"), None)
        yield from _unshifted_tails(severity.tail, (*place, "tail"), severity.threshold)
    elif isinstance(severity, Mixture):
        for j, part in enumerate(severity.components):
            yield from _unshifted_tails(part, (*place, "components", j), threshold)
    elif threshold is not None and _needs_loc(severity):
        yield place, threshold


def _needs_loc(severity: Severity) -> bool:
    """With a shape of 0 the tail is exponential, and shifting it changes nothing."""
    if isinstance(severity, GPD):
        return "loc" not in severity.model_fields_set and severity.xi != 0
    given = severity.to_dict() if kind_of(severity) == "scipy" else {}
    return given.get("name") == "genpareto" and "loc" not in given["parameters"] and given["parameters"]["c"] != 0
