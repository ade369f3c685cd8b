"""The fields that reports of earlier releases lack, filled in as they are loaded.

Those releases kept some facts only in sentences. This is the one place that reads a sentence back.
"""

from collections.abc import Mapping
from typing import Any


def estimate(stored: Mapping[str, Any]) -> dict[str, Any]:
    """The fields of a fidelity."""
    method = stored.get("method", "")
    implied = {
        "measure": "hilbert_schmidt" if "2·Tr ρσ" in method else "uhlmann",
        "bounded": method.startswith("bounds"),
        "assumes": None,
        "terms": {},
        "low_squared": stored["low"] ** 2,
        "high_squared": stored["high"] ** 2,
    }
    return implied | dict(stored)


def test_of_fit(stored: Mapping[str, Any]) -> dict[str, Any]:
    """The fields of a test of fit."""
    return {"cautious": stored.get("method", "").startswith("the deviance")} | dict(stored)


def report(stored: Mapping[str, Any]) -> dict[str, Any]:
    """The fields of a report itself."""
    warnings = (one for one in stored.get("reasons", ()) if one.startswith("The target fits far better"))
    return {"other_convention": next(warnings, None), "unavailable": {}} | dict(stored)
