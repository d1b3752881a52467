"""Config files: `load` turns one into a validated job, or says where it is wrong."""

from .loading import load

__all__ = ["load"]
