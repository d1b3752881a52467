"""Who carries the total's VaR and ES, and what drives them: Euler contributions and sensitivities."""

from compound.derivatives.dispatch import check_allocation, check_sensitivities, contributions, sensitivities, warm_up
from compound.derivatives.stencil import sensitivity_paths

__all__ = ["check_allocation", "check_sensitivities", "contributions", "sensitivities", "sensitivity_paths", "warm_up"]
