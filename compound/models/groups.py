"""Cells grouped by their labels."""

from collections.abc import Sequence

from compound.errors import ModelError
from compound.models.portfolio import Portfolio
from compound.models.spec import unknown


def groups_of(model: Portfolio, labels: Sequence[str]) -> dict[str, list[int]]:
    """The positions of each group's cells, under names such as `business_line=retail`."""
    known = dict.fromkeys(label for cell in model.cells for label in cell.labels)
    groups: dict[str, list[int]] = {}
    for slot, label in enumerate(labels):
        if label not in known:
            raise ModelError(unknown("label", label, known), ["group_by", slot])
        if label in labels[:slot]:
            raise ModelError("must name each label once", ["group_by", slot])
        for position, cell in enumerate(model.cells):
            if label not in cell.labels:
                raise ModelError(
                    f"needs the label {label!r}, because group_by names it", ["cells", position, "labels"], cell.name
                )
            groups.setdefault(f"{label}={cell.labels[label]}", []).append(position)
    return groups
