"""What a user may write in place of parameters: a severity's quantiles, or its mean and sd, and a cell's scenarios.

Such a model holds the solved parameters in its fields, which is all that methods see, and keeps what was written in
its `Solution`. That is what `to_dict` gives, and what a sweep moves.
"""

from collections.abc import Iterator, Sequence
from typing import Any

from compound.errors import ModelError, errors_inside
from compound.models.spec import Number, Rule, Spec, positive

#: The keys that describe a severity in place of its parameters.
STATEMENTS = ("quantiles", "mean", "sd")
#: Far above real use. Each two are checked against one another.
MOST_STATEMENTS = 100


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
        with errors_inside(position):
            scenarios.append(Scenario.from_dict(entry))
    return tuple(scenarios)
