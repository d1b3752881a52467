"""Why capital moved between two runs: the inputs that differ, and each one's share of the change."""

from .api import explain

__all__ = ["explain"]
