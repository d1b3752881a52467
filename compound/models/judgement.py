"""What a user may write in place of parameters: a severity's quantiles, or its mean and sd, and a cell's scenarios.

Such a model holds the solved parameters in its fields, which is all that methods see, and keeps what was written in
its `Solution`. That is what `to_dict` gives, and what a sweep moves.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, ClassVar

from compound.errors import ModelError
from compound.models.spec import Number, Rule, Solution, Spec, positive

#: The keys that describe a severity in place of its parameters.
STATEMENTS = ("quantiles", "mean", "sd")
#: Far above real use. Each two are checked against one another.
MOST_STATEMENTS = 100
#: A statement is met badly if its rate, its odds or its amount is off by more than this factor.
BAD_FACTOR = 1.5
#: A solved mean count that is this many times the commonest scenario's rate rests on the family's form alone.
FAR_EXTRAPOLATION = 1e4

#: From a class and its fields as written, to its fields as solved.
Solve = Callable[[type[Spec], Mapping[str, Any]], tuple[dict[str, Any], Solution]]


class Solving:
    """Solving needs a model's flat form, a layer above the models, so `compound.judgement` fills these in."""

    #: Takes a user's data, and raises `ModelError` for anything wrong.
    checked: ClassVar[Solve]
    #: Takes fields that may hold arrays, and marks the sets that have no solution.
    in_batch: ClassVar[Solve]


class Scenario(Spec):
    """Losses above `loss`, before any insurance, come once in `once_in` years on average."""

    loss: Number
    once_in: Number

    def _rules(self) -> Iterator[Rule]:
        yield from positive(self, "loss", "once_in")


def scenarios_from(data: Any) -> tuple[Scenario, ...]:
    if isinstance(data, str) or not isinstance(data, Sequence) or not 0 < len(data) <= MOST_STATEMENTS:
        raise ModelError(f"must be a list of 1 to {MOST_STATEMENTS} scenarios, such as [{{loss: 1e7, once_in: 20}}]")
    scenarios = []
    for position, entry in enumerate(data):
        try:
            scenarios.append(Scenario.from_dict(entry))
        except ModelError as error:
            raise error.inside(position) from None
    return tuple(scenarios)
