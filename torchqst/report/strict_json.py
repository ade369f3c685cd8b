"""Results as strict JSON."""

import json
import math
from typing import Any

import numpy as np

from torchqst.tomography.diagnosis import Diagnosis
from torchqst.tomography.report import Report

FORMAT_VERSION = 1


def of_report(report: Report | Diagnosis) -> dict[str, Any]:
    """The contents of `report.json`."""
    return {"format_version": FORMAT_VERSION, **report.to_dict()}


def dumps(values: dict[str, Any]) -> str:
    """Arrays become lists, complex values `{"real": ..., "imag": ...}`, and NaN and infinity null."""
    return json.dumps(_plain(values), indent=1, allow_nan=False) + "\n"


def _plain(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if np.iscomplexobj(value):
        return {"real": _plain(value.real), "imag": _plain(value.imag)}
    if isinstance(value, np.ndarray | np.generic):
        return _plain(value.tolist())
    return None if isinstance(value, float) and not math.isfinite(value) else value
