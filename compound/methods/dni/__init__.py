"""Direct numerical integration of the characteristic function (Shevchenko 2010, section 7)."""

from compound.methods.dni.method import DNI

__all__ = ["DNI"]
