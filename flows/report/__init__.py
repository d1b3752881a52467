"""A store as one self-contained page. Each section gives plain blocks, and the template lays them out."""

from .page import write_report

__all__ = ["write_report"]
