"""Words for statements that cannot be met, or are met in a way that deserves a second look."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence

from compound.arrays import Booleans, Floats
from compound.errors import ModelError, Place
from compound.judgement.moments import Drivers
from compound.judgement.search import CEILING, WORST_FACTOR, Outcome
from compound.judgement.statements import Quantiles, Scenarios, Statements
from compound.models.families import Severity
from compound.models.spec import kind_of

# A statement is met badly if its rate, its odds or its amount is off by more than this factor.
_BAD_FACTOR = 1.5
_GIVE_THE_MEAN = "It may help to give the frequency's mean"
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
    outcome: Outcome, draft: Severity, statements: Statements, solved: Mapping[Place, float], fitted: Sequence[float]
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
        sentences += [nearest] * all(map(math.isfinite, fitted)) + [_LIMITS.get(family, "")]
        if draft.lower and family in ("lognormal", "weibull"):
            sentences.append(f"Above `lower` a {family} can only tend to a power law; a pareto or a gpd can be one")
        sentences += [_GIVE_THE_MEAN] * statements.count_unknown
        reason = ". ".join(filter(None, sentences))
    return ModelError(reason, [statements.key])


def invalid(error: ModelError, draft: Severity, statements: Statements, solved: Mapping[Place, float]) -> ModelError:
    """For a solution that breaks one of the model's own rules."""
    reason = f"out of reach of the family {kind_of(draft)}: the fit has {_values(solved)}, but {path(error.place)}"
    return ModelError(f"{reason} {error.reason}" + f". {_GIVE_THE_MEAN}" * statements.count_unknown, [statements.key])


def bad_fit(statements: Statements, fitted: Sequence[float], misses: Floats) -> Iterator[tuple[Place, str]]:
    """`misses` holds the factor by which each statement is off."""
    worst = int(misses.argmax())
    if misses[worst] > _BAD_FACTOR:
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


def _rough(value: float) -> str:
    return f"{float(f'{value:.3g}'):,.15g}" if math.isfinite(value) else "infinite"


def open_count(fits: Sequence[Drivers]) -> str:
    """The first fit has its mean count at the ceiling, and any other a lower one."""
    figures = "; ".join(
        f"with {_rough(count)} a year, the 1-in-1,000-year loss is {_rough(rare)} and the expected loss {_rough(mean)}"
        for count, rare, mean in fits
    )
    return (
        "do not fix the mean count: as on a power law, they are met no worse with ever more and smaller losses. It is "
        f"held at its ceiling, {CEILING:,.0f} times the commonest scenario's rate. Capital depends on that: {figures}. "
        "Give the frequency's mean"
    )


def doubts_of_sets(misses: Floats, held: Booleans) -> Iterator[tuple[Place, str]]:
    if (worst := misses.max(initial=1.0)) > _BAD_FACTOR:
        yield (
            (),
            f"in some parameter sets the best fit meets what was stated badly: it is off by a factor of {worst:.3g}",
        )
    if held.any():
        reason = "the scenarios do not fix the mean count, which is held at its ceiling. Give the frequency's mean"
        yield (), f"in some parameter sets {reason}"
