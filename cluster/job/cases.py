"""A sweep's `cases`: named stresses, each of which changes several parameters at once."""

from collections.abc import Mapping
from typing import Annotated, Any

from pydantic import PlainValidator, TypeAdapter

from compound.errors import ModelError
from compound.models.spec import Number, Spec, Text, finite

#: The dimension that they add.
CASE = "case"


class Scaled(Spec):
    factor: Number


def _stress(data: Any) -> float | Scaled:
    return Scaled.from_dict(data) if isinstance(data, Mapping | Scaled) else finite(data)


#: By its path, each parameter's new value, or a factor on it.
Case = dict[Text, Annotated[float | Scaled, PlainValidator(_stress)]]


def _case(data: Any) -> Case:
    return TypeAdapter(Case).validate_python({} if data is None else data)


def cases_from(data: Any) -> dict[str, Case]:
    cases = TypeAdapter(dict[Text, Annotated[Case, PlainValidator(_case)]]).validate_python(data)
    if not cases:
        raise ModelError("must hold at least one case, such as base: {}")
    for name in cases:
        if not name.strip():
            raise ModelError("the name of a case must not be empty", [name])
    return cases
