"""The distribution that users hold, with its curve and its sample."""

from compound.distributions.distribution import Distribution

__all__ = ["Distribution"]
