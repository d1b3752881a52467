"""Who carries the total's VaR and ES, and what drives them: Euler contributions and sensitivities."""

from compound.marginals.dispatch import check_allocation, check_sensitivities, contributions, sensitivities, warm_up
from compound.marginals.stencil import sensitivity_paths

__all__ = ["check_allocation", "check_sensitivities", "contributions", "sensitivities", "sensitivity_paths", "warm_up"]
