"""From a reconstruction to the report on it."""

import math
from dataclasses import replace

import numpy as np
import torch

from torchqst.estimation.target import (
    disagreement,
    purity_checks,
    purity_interval,
    shadow_check,
    target_fidelity,
)
from torchqst.models.base import BornMachine
from torchqst.models.mixed import MixedBornMachine
from torchqst.tomography.findings import Report
from torchqst.tomography.reconstruct import Problem, Reconstruction


def summarise(problem: Problem, found: Reconstruction, target: BornMachine | None = None) -> Report:
    """The report, with the checks that need no model. `seconds` is left for the caller."""
    # A generator of its own, so that a target cannot change what is measured next.
    shots, rng, ansatz = problem.schedule.shots, np.random.default_rng(0), found.fit.ansatz
    assessment, model = found.assessment, ansatz.model()
    checks = purity_checks(ansatz, problem.purities)
    if assessment.verdict == "trusted" and (finding := disagreement(checks)):
        assessment = replace(assessment, findings=(finding,))
    reasons = [finding.reason for finding in assessment.findings]
    if not reasons:
        reasons = ["The shots fix the state, and the model predicts those that it was not fitted to."]
    if found.why and (assessment.verdict == "trusted" or not ansatz.pure):
        reasons.append(found.why)
    if assessment.verdict == "trusted" and ansatz.pure:
        reasons.append(
            f"The estimate assumes a pure state. Noise that lowers F² by up to {assessment.unseen_noise:.2g} "
            "would not show in these shots."
        )
    if not ansatz.pure:
        given = "" if shots.apparatus.readout is None else ", beyond the readout error that was given,"
        reasons.append(f"Errors in the rotations or the readout{given} count here as noise of the state.")
    on_target = None
    if target is not None:
        if problem.shadow is not None:
            checks += shadow_check(ansatz, problem.shadow, problem.design, shots.apparatus, target)
        on_target = target_fidelity(assessment, target, found.alternatives, checks, rng)
        if on_target is None:
            unfixed = "These shots do not fix the fidelity to the target either."
            unfit = "A model that does not explain the shots says nothing sure about the target."
            reasons.append(unfixed if assessment.explains else unfit)
        elif any(check.quantity != "purity" and not check.agrees for check in checks):
            reasons.append(
                "The classical shadow disagrees with the model on the target; the interval holds both."
            )
    with torch.no_grad():
        purity = float(model.purity())
    return Report(
        sites=shots.sites,
        dim=shots.dim,
        shots=round(shots.total),
        seconds=0.0,
        model="pure" if ansatz.pure else "mixed",
        bond_dimensions=tuple(model.bond_dimensions),
        parameters=math.ceil(ansatz.parameters),
        nll=found.fit.nll,
        purity=purity,
        verdict=assessment.verdict,
        reasons=tuple(reasons),
        causes=tuple(finding.cause for finding in assessment.findings),
        estimate=assessment.estimate,
        target=on_target,
        purity_interval=purity_interval(assessment, found.alternatives),
        noise_model=ansatz.noise_model,
        white_noise=ansatz.white_noise,
        kraus_dimensions=tuple(model.kraus_dimensions) if isinstance(model, MixedBornMachine) else None,
        checks=tuple(checks),
    )
