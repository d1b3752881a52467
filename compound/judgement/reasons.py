"""Words for statements that cannot be met, or are met in a way that deserves a second look."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence

from compound.arrays import Floats
from compound.errors import ModelError, Place
from compound.judgement.search import WORST_FACTOR, Outcome
from compound.judgement.statements import Quantiles, Scenarios, Statements
from compound.models.families import Severity
from compound.models.judgement import BAD_FACTOR, FAR_EXTRAPOLATION
from compound.models.spec import kind_of

_LIMITS = {
    "lomax": "A lomax is always more spread out than an exponential; a gpd can be less",
    "log_gamma": "A log_gamma has no loss below 1",
    "pert": "A pert's shapes sum to 6; a beta's are free",
}


def path(place: Place) -> str:
    return ".".join(map(str, place))


def listed(words: Iterable[str]) -> str:
    *first, last = words
    return f"{', '.join(first)} and {last}" if first else last


def _values(solved: Mapping[Place, float]) -> str:
    return listed(f"{path(place)} {value:.4g}" for place, value in solved.items())


def _gives(statements: Statements, fitted: Sequence[float]) -> str:
    words = {"scenarios": "once_in", "quantiles": "these losses the levels"}.get(statements.key, statements.noun)
    return f"gives {words} {listed(f'{value:.4g}' for value in fitted)}"


def refusal(
    outcome: Outcome,
    draft: Severity,
    statements: Statements,
    solved: Mapping[Place, float],
    fitted: Sequence[float],
    extrapolation: float,
) -> ModelError:
    family = kind_of(draft)
    nearest = f"The nearest found, with {_values(solved)}, {_gives(statements, fitted)}"
    if outcome == Outcome.NOT_UNIQUE:
        reason = f"no unique fit: other values do as well as {_values(solved)}. Set one of these, or state more"
    elif outcome == Outcome.FAR_OFF:
        reason = (
            f"out of reach of the family {family}: its best fit is off by a factor above {WORST_FACTOR:g}. {nearest}"
        )
    else:
        sentences = [f"out of reach of the family {family}: no member of it was found that fits, or that fits best"]
        if extrapolation > FAR_EXTRAPOLATION:
            sentences.append(
                "These rates fall so slowly, as on a power law, that the mean count would be past belief, or grow "
                "without end. Give the frequency's mean, or take a pareto with its x0"
            )
        else:
            sentences += [nearest] * all(map(math.isfinite, fitted)) + [_LIMITS.get(family, "")]
            sentences += ["It may help to give the frequency's mean"] * statements.shifted
        reason = ". ".join(filter(None, sentences))
    return ModelError(reason, [statements.key])


def invalid(error: ModelError, draft: Severity, statements: Statements, solved: Mapping[Place, float]) -> ModelError:
    """For a solution that breaks one of the model's own rules."""
    reason = f"out of reach of the family {kind_of(draft)}: the fit has {_values(solved)}, but {path(error.place)}"
    return ModelError(f"{reason} {error.reason}", [statements.key])


def doubts(
    statements: Statements, fitted: Sequence[float], misses: Floats, count: float
) -> Iterator[tuple[Place, str]]:
    """`misses` holds the factor by which each statement is off, and `count` is the solved mean count."""
    worst = int(misses.argmax())
    if misses[worst] > BAD_FACTOR:
        place: Place = (statements.key,)
        if isinstance(statements, Scenarios):
            scenario, place = statements.scenarios[worst], (*place, worst)
            said = f"a loss above {scenario.loss:,.12g} once in {fitted[worst]:.3g} years, not {scenario.once_in:.6g}"
        elif isinstance(statements, Quantiles):
            level, loss = list(statements.quantiles.items())[worst]
            said, place = f"{loss:,.12g} at the level {fitted[worst]:.4g}", (*place, level)
        else:
            said = f"{statements.noun} {listed(f'{value:.4g}' for value in fitted)}"
        yield place, f"is met badly: the best fit has {said}. Review the {statements.noun}, or try another family"
    if isinstance(statements, Scenarios) and statements.shifted and count * min(fitted) > FAR_EXTRAPOLATION:
        reason = (
            f"give a mean count of {count:,.0f} a year, so nearly every loss is far below any of them, and the "
            "expected loss rests on the family's form alone. Give the frequency's mean"
        )
        yield (statements.key,), reason
