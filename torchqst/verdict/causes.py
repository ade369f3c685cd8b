"""What can stand in the way of trust, and the verdict that follows from it."""

from collections.abc import Mapping, Sequence
from enum import Enum, StrEnum, auto
from typing import Any, Literal, NamedTuple

Verdict = Literal["trusted", "undetermined", "misfit"]


class Fault(Enum):
    """What a cause finds fault with."""

    STATE = auto()  # The model's pure part is wrong.
    NOISE = auto()  # The model's noise is wrong.
    DATA = auto()  # The counts contradict one another, so that no state explains them.
    COVERAGE = auto()  # The shots are explained, by more states than one.


class Cause(StrEnum):
    """A reason for a verdict other than `trusted`. Reports store its string."""

    fault: Fault

    def __new__(cls, code: str, fault: Fault = Fault.STATE) -> "Cause":
        cause = str.__new__(cls, code)
        cause._value_ = code
        cause.fault = fault
        return cause

    ENTANGLEMENT = "entanglement", Fault.STATE
    NO_ORDER = "no_order", Fault.STATE
    UNRELATED = "unrelated", Fault.STATE
    COHERENT = "coherent", Fault.STATE

    WHITE_NOISE = "white_noise", Fault.NOISE
    LOCAL_NOISE = "local_noise", Fault.NOISE
    ADMIXTURE = "admixture", Fault.NOISE
    TOO_WIDE = "too_wide", Fault.NOISE
    DISAGREEMENT = "disagreement", Fault.NOISE
    TARGET_DISAGREEMENT = "target_disagreement", Fault.NOISE
    UNEXPLAINED = "unexplained", Fault.NOISE

    REVERSED_LABELS = "reversed_labels", Fault.DATA
    BAD_SETTING = "bad_setting", Fault.DATA
    SWAPPED_BASIS = "swapped_basis", Fault.DATA
    DRIFT = "drift", Fault.DATA
    ROTATIONS = "rotations", Fault.DATA
    INCONSISTENT = "inconsistent", Fault.DATA

    TOO_FEW_SHOTS = "too_few_shots", Fault.COVERAGE
    LOOSE = "loose", Fault.COVERAGE
    MIRROR = "mirror", Fault.COVERAGE
    RIVAL = "rival", Fault.COVERAGE
    INCOMPLETE = "incomplete", Fault.COVERAGE
    FEW_SETTINGS = "few_settings", Fault.COVERAGE
    BOUNDED = "bounded", Fault.COVERAGE
    UNSEEN_FAULTS = "unseen_faults", Fault.COVERAGE

    @property
    def verdict(self) -> Verdict:
        return "undetermined" if self.fault is Fault.COVERAGE else "misfit"

    @property
    def has_rival(self) -> bool:
        """Whether another state was found that explains the shots, so that settings can be aimed at both."""
        return self in (Cause.LOOSE, Cause.MIRROR, Cause.RIVAL)


class Finding(NamedTuple):
    """A cause, with the facts from which `wording/findings.py` makes its sentence."""

    cause: Cause
    facts: Mapping[str, Any]

    @classmethod
    def of(cls, cause: Cause, **facts: Any) -> "Finding":
        return cls(cause, facts)


def verdict_of(findings: Sequence[Finding]) -> Verdict:
    """The verdict of the first finding, which is the most serious."""
    return findings[0].cause.verdict if findings else "trusted"
