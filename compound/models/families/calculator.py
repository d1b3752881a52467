"""The one way in which models reach the layers above them.

A severity's `sf` runs a kernel that is compiled from every family's formula, and solving a model for its parameters
runs it too. So a family that imported either would close a circle of imports, even from inside a function.
`compound/__init__.py`, which runs before any model can exist, hands over the module that does both.
"""

from collections.abc import Mapping
from typing import Any, Protocol

from numpy.typing import ArrayLike

from compound.models.spec import Solution, Spec


class Calculator(Protocol):
    def sf(self, severity: Any, x: ArrayLike) -> Any: ...

    def cdf(self, severity: Any, x: ArrayLike) -> Any: ...

    def mean(self, severity: Any) -> float: ...

    def solve_one(self, kind: type[Spec], data: Mapping[str, Any]) -> tuple[dict[str, Any], Solution]:
        """From a user's data to the fields as solved. Raises `ModelError` for anything wrong."""

    def solve_batch(self, kind: type[Spec], fields: Mapping[str, Any]) -> tuple[dict[str, Any], Solution]:
        """The same for fields that may hold arrays. It marks the sets that have no solution."""


_calculator: Calculator


def use_calculator(module: Calculator) -> None:
    global _calculator
    _calculator = module


def calculator() -> Calculator:
    return _calculator
