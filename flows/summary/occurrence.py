"""The year's largest loss, by cell and in total, as a table."""

import math

from compound.models.dependence import dependence_from
from compound.occurrence import UNDEFINED, joins_single_losses

from .cube import Cube
from .layout import Row
from .records import Record

TITLE = "The year's largest loss"


def largest_key(cube: Cube) -> str | None:
    """Its key in a cell's record, or None if the store lacks it. A label may have the variable's name."""
    return "largest_loss" + "_mean" * bool(cube.draws) if cube.config.get("occurrence") else None


def largest_rows(cube: Cube, cells: list[Record]) -> list[Row]:
    """Each cell's name, largest loss and VaR."""
    key, VaR = largest_key(cube), "VaR_mean" if cube.draws else "VaR"
    assert key is not None
    return [[cell["cell"], "n/a" if math.isnan(cell[key]) else cell[key], cell[VaR]] for cell in cells]


def why_no_total(cube: Cube) -> str | None:
    if not cube.config.get("occurrence") or len(cube.config["cells"]) == 1 or not cube.config.get("dependence"):
        return None
    return None if joins_single_losses(dependence_from(cube.config["dependence"])) else UNDEFINED
