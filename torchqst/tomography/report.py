"""The report on a job."""

from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass, field, fields
from typing import Any

from torchqst import upgrades
from torchqst.diagnosis.budget import Budget, JointError, SiteFault
from torchqst.diagnosis.gate_errors import GateError
from torchqst.diagnosis.rotations import Rotation
from torchqst.figures.estimate import Estimate, GateEstimate
from torchqst.tomography import report_text
from torchqst.verdict.causes import Cause, Verdict
from torchqst.verdict.goodness_of_fit import GoodnessOfFit
from torchqst.verdict.shadow_checks import Check


@dataclass(frozen=True)
class Step:
    """The state of a run after one batch. Distances are R = √((1 − F²)/2); None means not known.

    Attributes:
        r_succ: From this model to the one before.
        c: The paper's constant R_real²/R_succ, from virtual replicas.
        r_est: The paper's estimate √(C·R_succ) of the distance to the measured state.
        r_real: The true distance, in a simulation.
    """

    shots: int
    nll: float
    largest_bond: int
    verdict: Verdict | None = None
    estimate: Estimate | None = None
    r_succ: float | None = None
    c: float | None = None
    r_est: float | None = None
    r_real: float | None = None


@dataclass(frozen=True)
class Report:
    """The findings of a fit or a run, as in `report.json`. `docs/formats.md` describes each field.

    >>> shots = qst.simulate(qst.named_state("bell", 2), 3000, "pauli")
    >>> report = qst.fit(shots, target="bell").report
    >>> report.verdict, report.target.low > 0.95
    ('trusted', True)
    """

    sites: int
    dim: int
    shots: int
    seconds: float
    model: str
    bond_dimensions: tuple[int, ...]
    parameters: int
    nll: float
    purity: float
    verdict: Verdict
    reasons: tuple[str, ...]
    causes: tuple[str, ...] = ()
    estimate: Estimate | None = None
    target: Estimate | None = None
    real_fidelity: float | None = None
    paper_estimate: Estimate | None = None
    purity_interval: tuple[float, float] | None = None
    noise_model: str | None = None
    white_noise: float = 0.0
    kraus_dimensions: tuple[int, ...] | None = None
    checks: tuple[Check, ...] = ()
    notes: tuple[str, ...] = ()
    stopped: str | None = None
    history: tuple[Step, ...] = field(default=(), repr=False)
    goodness_of_fit: GoodnessOfFit | None = None
    real_uhlmann_fidelity: float | None = None
    target_name: str | None = None
    site_errors: tuple[float, ...] | None = None
    budget: Budget | None = None
    entanglement_threshold: float | None = None
    order: tuple[int, ...] | None = None
    trace_error: float | None = None
    other_convention: str | None = None
    unavailable: dict[str, str] = field(default_factory=dict, hash=False)
    target_model_free: Estimate | None = None
    rotations: tuple[Rotation, ...] = ()
    gate_errors: tuple[GateError, ...] = ()
    target_verdict: Verdict | None = None
    qubits: tuple[int, ...] | None = None
    corrected: str | None = field(default=None, repr=False)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(upgrades.report(state))

    @property
    def process(self) -> bool:
        """Whether the shots are those of a process. The figures are then those of its Choi state."""
        return self.trace_error is not None

    @property
    def stands_in(self) -> bool:
        """Whether the fit ended early, with a small model that is no likeness of the state."""
        return Cause.NO_ORDER in self.causes or Cause.FEW_SETTINGS in self.causes

    def to_dict(self) -> dict[str, Any]:
        """The report as plain values."""
        return asdict(self)

    @classmethod
    def from_dict(cls, values: dict[str, Any]) -> "Report":
        """The inverse of `to_dict`, also after a trip through JSON. Unknown keys are ignored."""
        report: Report = rebuilt(cls, values)
        return report

    def rows(self) -> list[tuple[str, str]]:
        """The figures as (label, text), each qualified unless the verdict is `trusted`."""
        return report_text.rows(self)

    def headline(self) -> str | None:
        """How good the state is, in one sentence; None without a target."""
        return report_text.headline(self)

    def assumption(self) -> str | None:
        """What the headline takes for granted, beside the figure that assumes nothing."""
        return report_text.assumption(self)

    def convention(self) -> str | None:
        """The reason that says that the target fits far better mirrored or conjugated, if there is one."""
        return self.other_convention

    def average(self) -> str | None:
        """A sentence on the average gate fidelity, if the target is a unitary."""
        return report_text.average(self)

    def faults(self) -> list[str]:
        """Sentences on where the fidelity to the target was lost, and to what."""
        return report_text.faults(self)

    def entanglement(self) -> str | None:
        """Whether the fidelity to the target proves that all sites are entangled, where that can be said."""
        return report_text.entanglement(self)

    def __str__(self) -> str:
        return report_text.whole(self, self.rows())

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(str(self))


_NESTED = {
    "estimate": Estimate,
    "target": Estimate,
    "target_model_free": Estimate,
    "paper_estimate": Estimate,
    "rotations": Rotation,
    "alike": Rotation,
    "gate_errors": GateError,
    "joint_errors": JointError,
    "checks": Check,
    "goodness_of_fit": GoodnessOfFit,
    "history": Step,
    "budget": Budget,
    "sites": SiteFault,
}
_UPGRADES: dict[type, Callable[[Mapping[str, Any]], dict[str, Any]]] = {
    Report: upgrades.report,
    Estimate: upgrades.estimate,
    GoodnessOfFit: upgrades.test_of_fit,
}


def rebuilt(kind: Any, value: Any) -> Any:
    """A report, or a part of one, from plain values."""
    if isinstance(value, list | tuple):
        return tuple(rebuilt(kind, item) for item in value)
    if kind is None or not isinstance(value, dict):
        return value
    value = _UPGRADES.get(kind, dict)(value)
    if "average_gate_fidelity" in value:
        kind = GateEstimate
    names = [one.name for one in fields(kind) if one.init and one.name in value]
    return kind(**{name: rebuilt(_NESTED.get(name), value[name]) for name in names})
