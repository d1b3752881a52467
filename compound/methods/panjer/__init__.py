"""Panjer's recursion (Shevchenko 2010, section 5)."""

from compound.methods.panjer.method import Panjer

__all__ = ["Panjer"]
