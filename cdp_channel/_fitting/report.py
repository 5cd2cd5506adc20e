"""A whole fit: the estimate, the verdict on it, and the words for both."""

from __future__ import annotations

import dataclasses

from .. import _checks
from .diagnose import messages, remedies
from .diagnose.findings import Finding
from .measurement import Measurement
from .result import Fit, FitWarning
from .routes import estimated
from .validate.verdict import judged


def fitted(measurement: Measurement) -> Fit:
    """A fit that fails raises one warning."""
    attempt = judged(estimated(measurement), measurement)
    motion = [Finding("motion", steps=steps)] if (steps := measurement.values.shape[1]) > 1 else []
    fit = dataclasses.replace(attempt.fit, notes=messages.notes([*attempt.findings, *motion]))
    if not attempt.faults:
        return fit
    warning = messages.warning(attempt.faults, remedies.mending(attempt), measurement.last_axis)
    _checks.warn(warning, FitWarning)
    return dataclasses.replace(fit, warnings=(warning,))
