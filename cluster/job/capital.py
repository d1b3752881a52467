"""The config's key `capital`: VaR net of insurance, with a cap on the relief that insurance gives."""

from collections.abc import Iterator

import numpy as np
from pydantic import StrictBool

from compound.arrays import Floats
from compound.models.spec import Number, Rule, Spec


class Capital(Spec):
    #: The share of the gross figure that insurance may take off it.
    insurance_cap: Number = 1.0
    less_expected_loss: StrictBool = False

    def _rules(self) -> Iterator[Rule]:
        cap = self.insurance_cap
        yield Rule("insurance_cap", 0 <= cap <= 1, "must be from 0 to 1, such as 0.2", cap)

    def of(self, net: tuple[Floats, Floats], gross: tuple[Floats, Floats]) -> Floats:
        """From VaR and the expected loss. There is none, and so NaN, less an expected loss that is infinite."""
        own, whole = (
            VaR - np.where(np.isinf(mean), np.nan, mean)[..., None] if self.less_expected_loss else VaR
            for VaR, mean in (net, gross)
        )
        return np.maximum(own, (1 - self.insurance_cap) * whole if self.insurance_cap < 1 else 0.0)
