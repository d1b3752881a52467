"""From a table of loss events to a config."""

from .api import fit

__all__ = ["fit"]
