"""Value at risk and expected shortfall of compound losses. The names in `__all__` are the whole public interface."""

from compound import calculator
from compound.api import allocation, distribution, group_risk, recoveries, risk, sensitivities
from compound.errors import ModelError, ToleranceWarning
from compound.flat.moments import moments
from compound.models.families import GPD, Burr, Exponential, Gamma, Lognormal, Lomax, Pareto, Weibull
from compound.models.families.calculator import use_calculator
from compound.models.frequency import Binomial, Fixed, NegativeBinomial, Poisson
from compound.models.portfolio import Cell, Portfolio
from compound.models.severity import Mixture, Spliced

use_calculator(calculator)

__version__ = "0.2.0"

__all__ = [
    "GPD",
    "Binomial",
    "Burr",
    "Cell",
    "Exponential",
    "Fixed",
    "Gamma",
    "Lognormal",
    "Lomax",
    "Mixture",
    "ModelError",
    "NegativeBinomial",
    "Pareto",
    "Poisson",
    "Portfolio",
    "Spliced",
    "ToleranceWarning",
    "Weibull",
    "allocation",
    "distribution",
    "group_risk",
    "moments",
    "recoveries",
    "risk",
    "sensitivities",
]
