"""From a reconstruction to the report on it."""

import math
from dataclasses import replace

import numpy as np
import torch

from torchqst.estimation import figures
from torchqst.models.base import BornMachine
from torchqst.models.mixed import MixedBornMachine
from torchqst.tomography.findings import Report
from torchqst.tomography.reconstruct import Problem, Reconstruction
from torchqst.training.ansatz import Ansatz


def summarise(problem: Problem, found: Reconstruction, target: BornMachine | None = None) -> Report:
    """The report, with the checks that need no model. `seconds` is left for the caller."""
    # A generator of its own, so that a target cannot change what is measured next.
    records, rng, ansatz = problem.schedule.records, np.random.default_rng(0), found.fit.ansatz
    assessment, model = found.assessment, ansatz.model()
    checks = figures.purity_checks(ansatz, problem.purities)
    if assessment.verdict == "trusted" and (finding := figures.disagreement(checks)):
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
        given = "" if records.readout is None else ", beyond the readout error that was given,"
        reasons.append(f"Errors in the rotations or the readout{given} count here as noise of the state.")
    on_target = None
    if target is not None:
        if problem.shadow is not None:
            checks += figures.shadow_check(ansatz, problem.shadow, problem.design, records.readout, target)
        on_target = figures.target_fidelity(assessment, target, found.alternatives, checks, rng)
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
        sites=records.sites,
        dim=records.dim,
        shots=round(records.total),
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
        purity_interval=figures.purity_interval(assessment, found.alternatives),
        noise_model=_noise_model(ansatz),
        white_noise=ansatz.white_noise,
        kraus_dimensions=tuple(model.kraus_dimensions) if isinstance(model, MixedBornMachine) else None,
        checks=tuple(checks),
    )


def _noise_model(ansatz: Ansatz) -> str | None:
    if ansatz.kraus > 1:
        return "general purification"
    if ansatz.jumps is None:
        return None if ansatz.pure else "white noise"
    if ansatz.jumps.size == 1:
        return "local depolarising noise"
    return "one local channel for all sites" if len(ansatz.jumps) == 1 else "a local channel for each site"
