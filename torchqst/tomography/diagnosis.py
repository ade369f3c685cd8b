"""The report on shots against a target, with no reconstruction."""

from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

from torchqst.diagnosis.budget import Budget
from torchqst.diagnosis.gate_errors import GateError
from torchqst.diagnosis.rotations import Rotation
from torchqst.figures.estimate import Estimate
from torchqst.tomography import report_text
from torchqst.tomography.report import rebuilt
from torchqst.verdict.causes import Verdict
from torchqst.verdict.goodness_of_fit import GoodnessOfFit
from torchqst.verdict.shadow_checks import Check


@dataclass(frozen=True)
class Diagnosis:
    """What `diagnose` returns. Its fields mean what those of a `Report` do, and its verdict is on `target`.

    >>> graph = "graph:0-1,1-2,2-3,3-0"
    >>> shots = qst.simulate(graph, 20_000, shots_per_setting=100, bad_gates={(1, 2): 0.1})
    >>> diagnosis = qst.diagnose(shots, graph)
    >>> diagnosis.verdict, diagnosis.gate_errors[0].qubits
    ('trusted', (1, 2))
    """

    sites: int
    shots: int
    seconds: float
    verdict: Verdict
    reasons: tuple[str, ...]
    causes: tuple[str, ...]
    target: Estimate | None
    target_name: str | None
    target_model_free: Estimate | None = None
    goodness_of_fit: GoodnessOfFit | None = None
    checks: tuple[Check, ...] = ()
    site_errors: tuple[float, ...] | None = None
    budget: Budget | None = None
    gate_errors: tuple[GateError, ...] = ()
    rotations: tuple[Rotation, ...] = ()
    qubits: tuple[int, ...] | None = None
    corrected: str | None = field(default=None, repr=False)
    entanglement_threshold: float | None = None
    process: bool = False
    notes: tuple[str, ...] = ()
    unavailable: dict[str, str] = field(default_factory=dict, hash=False)
    folder: Path | None = field(default=None, compare=False)

    # A diagnosis has no model, and so none of these.
    order = None
    other_convention = None
    target_verdict = None

    def to_dict(self) -> dict[str, Any]:
        """The diagnosis as plain values."""
        return {name: value for name, value in asdict(self).items() if name != "folder"}

    @classmethod
    def from_dict(cls, values: dict[str, Any]) -> "Diagnosis":
        """The inverse of `to_dict`, also after a trip through JSON. Unknown keys are ignored."""
        diagnosis: Diagnosis = rebuilt(cls, values)
        return diagnosis

    def __str__(self) -> str:
        return report_text.whole(self, report_text.diagnosis_rows(self))

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(str(self))
