"""Integrates a cell's survival function, marching down in log size from the cap, with a check on every panel.

`pieces` divides each piece's range between `large` and `small`. Both hand what they find to the `measure`.
"""

from compound.engines.inversion.severity.pieces import add_cell, add_excess_piece

__all__ = ["add_cell", "add_excess_piece"]
