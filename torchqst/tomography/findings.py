"""The report on a job."""

import math
import textwrap
from collections.abc import Iterable
from dataclasses import asdict, dataclass, field, fields
from typing import Any

from torchqst.estimation.assessment import Verdict
from torchqst.estimation.budget import Budget, SiteFault
from torchqst.estimation.intervals import Estimate, GateEstimate, GoodnessOfFit
from torchqst.estimation.shadows import Check

_NAMED = 4  # Sites that the text names.
OTHER_CONVENTION = "The target fits far better"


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

    @property
    def process(self) -> bool:
        """Whether the shots are those of a process. The figures are then those of its Choi state."""
        return self.trace_error is not None

    @property
    def _subject(self) -> str:
        return "process" if self.process else "state"

    def to_dict(self) -> dict[str, Any]:
        """The report as plain values."""
        return asdict(self)

    @classmethod
    def from_dict(cls, values: dict[str, Any]) -> "Report":
        """The inverse of `to_dict`, also after a trip through JSON. Unknown keys are ignored."""
        report: Report = _rebuild(cls, values)
        return report

    def rows(self) -> list[tuple[str, str]]:
        """The figures as (label, text), each qualified unless the verdict is `trusted`."""
        caveat = "" if self.verdict == "trusted" else f" (of a model that is not trusted: {self.verdict})"
        bond = max(self.bond_dimensions, default=1)
        kind = f"mixed, {self.noise_model}" if self.noise_model else self.model
        rows = [
            ("Data", f"{self.shots:,} shots of {self.sites} sites, local dimension {self.dim}"),
            ("Model", f"{kind}; largest bond {bond}, {self.parameters:,} parameters"),
            (
                f"Model vs measured {self._subject}",
                str(self.estimate or "no figure: the model is not trusted"),
            ),
        ]
        if self.order and self.order != tuple(range(self.sites)):
            rows.insert(2, ("Sites along the chain", ", ".join(map(str, self.order))))
        if self.estimate and self.model == "mixed":
            rows.append(("", self._uhlmann(self.estimate)))
        if self.paper_estimate:
            rows.append(("The paper's estimate", str(self.paper_estimate)))
        if self.target:
            unusual = self.verdict != "trusted" or self.target.method.startswith("bounds")
            rows.append(
                (
                    f"Measured {self._subject} vs target",
                    f"{self.target}{f' ({self.target.method})' * unusual}",
                )
            )
        if self.model == "mixed":
            interval = (
                " (90%: {:.3f} to {:.3f})".format(*self.purity_interval) if self.purity_interval else caveat
            )
            rows.append(("Purity", f"{self.purity:.3f}{interval}"))
            if self.white_noise >= 5e-4:
                rows.append(("White noise", f"ε = {self.white_noise:.3f}{caveat}"))
        if self.process:
            rows.append(
                ("Trace", f"the model preserves it to within {self.trace_error:.2g} (root mean square)")
            )
        purities = [check for check in self.checks if check.quantity == "purity"]
        for check in self.checks:
            if check.quantity != "purity" or check is purities[-1] or not check.agrees:
                name = f"purity of the first {check.sites} sites" if check in purities else "F² to the target"
                text = f"{name} {check.value:.3f} ± {check.error:.3f}; the model has {check.model:.3f}"
                rows.append(("Without a model", text + ("" if check.agrees else ", which DISAGREES")))
        if self.goodness_of_fit and self.goodness_of_fit.expected:
            rows.append(("Test of fit", f"χ² = {self.goodness_of_fit}"))
        if (real := self.real_fidelity) is not None:
            # Against a pure state the model's measure is Uhlmann's own.
            uhlmann = self.real_uhlmann_fidelity
            symbol = "Hilbert–Schmidt F" if self.model == "mixed" and uhlmann != real else "F"
            exact = f"; Uhlmann's F = {uhlmann:.5f}" if uhlmann and uhlmann != real else ""
            rows.append(
                (f"Model vs simulated {self._subject}", f"{symbol} = {real:.5f}, F² = {real**2:.5f}{exact}")
            )
        return [*rows, ("Time", f"{self.seconds:.1f} s")]

    def _uhlmann(self, estimate: Estimate) -> str:
        """What the interval implies for Uhlmann's F ≥ 1 − ‖ρ − σ‖₁/2, with ‖·‖₁ ≤ √levels·‖·‖₂."""
        distance = math.sqrt(2 * self.purity * (1 - estimate.low**2))
        least = 1 - distance * self.dim ** (min(self.sites * (1 + self.process), 64) / 2) / 2
        known = f"it is at least {least:.3f}" if least > 0.5 else "these shots give no useful bound on it"
        return f"Uhlmann's F can be much lower; {known}"

    def headline(self) -> str | None:
        """How good the state is, in one sentence; None without a target."""
        if self.target is None:
            return self.target_name and f"These shots give no fidelity to the target, {self.target_name}."
        value, ends = self.target.squared()
        return f"{value} (90%: {ends}) to the target, {self.target_name or 'as it was given'}"

    def convention(self) -> str | None:
        """The reason that says that the target fits far better mirrored or conjugated, if there is one."""
        return next((reason for reason in self.reasons if reason.startswith(OTHER_CONVENTION)), None)

    def average(self) -> str | None:
        """A sentence on the average gate fidelity, if the target is a unitary."""
        if not isinstance(found := self.target, GateEstimate):
            return None
        return (
            f"That is the process fidelity. The average gate fidelity is {found.average_gate_fidelity:.4f} "
            f"(90%: {found.average_gate_low:.4f} to {found.average_gate_high:.4f})."
        )

    def faults(self) -> list[str]:
        """Sentences on where the fidelity to the target was lost, and to what."""
        if not self.budget or not (kinds := {k: v for k, v in self.budget.kinds().items() if v >= 5e-4}):
            return []
        named = self.budget.culprits(self.order)
        more = [f"{len(named) - _NAMED} more sites cost less"] * (len(named) > _NAMED)
        where = "; ".join([*named[:_NAMED], *more]) or "no single site stands out"
        shares = ", ".join(
            f"{name} {kinds[name]:.3f}" for name in sorted(kinds, key=lambda name: -kinds[name])
        )
        return [f"Where F² is lost: {where}.", f"What it is lost to: {shares}."]

    def entanglement(self) -> str | None:
        """Whether the fidelity to the target proves that all sites are entangled, where that can be said."""
        if self.target is None or self.entanglement_threshold is None:
            return None
        what = (
            "the two sites are entangled"
            if self.sites == 2
            else f"all {self.sites} sites are entangled together"
        )
        limit = f"{self.entanglement_threshold:.3g}, the most that a state with less entanglement can have"
        if self.target.low**2 <= self.entanglement_threshold:
            return f"This F² does not prove that {what}. It would have to be clearly above {limit}."
        caveat = "" if self.verdict == "trusted" else ", if this fidelity holds in spite of the verdict"
        return f"{what.capitalize()}{caveat}: the whole interval of F² lies above {limit}."

    def __str__(self) -> str:
        def bullets(sentences: Iterable[str | None]) -> list[str]:
            return [
                textwrap.fill(one, 100, initial_indent="  - ", subsequent_indent="    ")
                for one in sentences
                if one
            ]

        lines = [
            f"Your {self._subject}: {self.headline()}",
            *bullets([self.convention(), self.average(), *self.faults(), self.entanglement()]),
            "",
        ]
        reasons = (reason for reason in self.reasons if reason != self.convention())
        lines = [*lines * bool(self.headline()), f"Verdict: {self.verdict}", *bullets(reasons)]
        return "\n".join(
            [*lines, "", *(f"{label:<{26 + 2 * self.process}}{text}" for label, text in self.rows())]
        )

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(str(self))


_NESTED = {
    "estimate": Estimate,
    "target": Estimate,
    "paper_estimate": Estimate,
    "checks": Check,
    "goodness_of_fit": GoodnessOfFit,
    "history": Step,
    "budget": Budget,
    "sites": SiteFault,
}


def _rebuild(kind: Any, value: Any) -> Any:
    if isinstance(value, list | tuple):
        return tuple(_rebuild(kind, item) for item in value)
    if kind is None or not isinstance(value, dict):
        return value
    kind = GateEstimate if "average_gate_fidelity" in value else kind
    return kind(
        **{f.name: _rebuild(_NESTED.get(f.name), value[f.name]) for f in fields(kind) if f.name in value}
    )
