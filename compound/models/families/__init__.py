"""The continuous severity families. To add one, write its class and list it in `FAMILIES`."""

from compound.models.families.base import Family, Severity
from compound.models.families.bounded import Beta, Pert
from compound.models.families.from_scipy import Scipy
from compound.models.families.standard import GPD, Burr, Exponential, Gamma, Lognormal, Lomax, Pareto, Weibull
from compound.models.families.transformed import GAndH, LogGamma

__all__ = ["FAMILIES", "Family", "Severity"]

FAMILIES: tuple[type[Family], ...] = (
    Lognormal,
    GPD,
    Pareto,
    Lomax,
    Burr,
    Weibull,
    Gamma,
    Exponential,
    Beta,
    Pert,
    LogGamma,
    GAndH,
    Scipy,
)
