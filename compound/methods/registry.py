"""Every method, by the name that users give. A method's module is imported when it is first chosen."""

import importlib
from collections.abc import Mapping
from typing import Any

from compound.errors import ModelError
from compound.methods.base import Method
from compound.models.spec import unknown

#: The module under `compound.methods`, and the class in it.
METHODS = {
    "auto": ("auto", "Auto"),
    "panjer": ("panjer", "Panjer"),
    "fft": ("fft", "FFT"),
    "dni": ("dni", "DNI"),
    "wavelet": ("wavelet", "Wavelet"),
    "contour": ("contour", "Contour"),
    "contour_series": ("contour", "ContourSeries"),
    "monte_carlo": ("monte_carlo", "MonteCarlo"),
    "normal": ("approximations", "Normal"),
    "translated_gamma": ("approximations", "TranslatedGamma"),
    "single_loss": ("approximations", "SingleLoss"),
    "single_loss_corrected": ("approximations", "SingleLossCorrected"),
}


def method_from(data: Any) -> Method:
    """A method from its name, or from a mapping of `name` and options."""
    if isinstance(data, Method):
        return data
    options = dict(data) if isinstance(data, Mapping) else {"name": data}
    name = options.pop("name", None)
    if not isinstance(name, str) or name not in METHODS:
        raise ModelError(unknown("method", name, METHODS), ["name"] if isinstance(data, Mapping) else [])
    module, class_name = METHODS[name]
    return getattr(importlib.import_module(f"compound.methods.{module}"), class_name).from_dict(options)
