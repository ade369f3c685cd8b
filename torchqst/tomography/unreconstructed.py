"""The end of a fit whose target shows that no reconstruction can succeed.

This one decision looks at the target. The model that stands in is the product of the single sites' states.
"""

import math

import numpy as np

from torchqst import tuning
from torchqst.measurement.apparatus import Apparatus
from torchqst.measurement.design import describe
from torchqst.measurement.shots import Shots, merged
from torchqst.models import chain
from torchqst.models.operators import hermitian_basis
from torchqst.planning.feasibility import Needs
from torchqst.tomography.diagnosing import Diagnoser
from torchqst.tomography.report import Report
from torchqst.training.ansatz import Ansatz
from torchqst.verdict.causes import Cause, Finding
from torchqst.wording import findings
from torchqst.wording.subject import Subject

_LEAST_WEIGHT = 1e-4  # Of each level of a site, so that the model forbids no outcome.


def why_hopeless(diagnoser: Diagnoser) -> Finding | None:
    """The finding that ends the fit at once, if there is one."""
    target = diagnoser.target
    shots = diagnoser.shots
    if diagnoser.options.max_bond or not diagnoser.plain_qubits:
        return None
    needs = Needs.of(target)
    figure = diagnoser.compared.figure
    if needs is None:
        return None
    noisy = figure is not None and figure.high < tuning.NEARLY_PURE
    if not needs.feasible(noisy):
        return Finding.of(Cause.NO_ORDER, bond=needs.bond, parameters=needs.parameters, of_target=True)
    left_open = figure is not None and figure.bounded and diagnoser.compared.findings
    if (
        left_open
        and shots.sites > tuning.LARGE_STATE
        and (target.circuit or describe(merged(shots)).blind_pair)
    ):
        return Finding.of(Cause.FEW_SETTINGS, sites=shots.sites)
    return None


def without_reconstruction(shots: Shots, apparatus: Apparatus, finding: Finding) -> tuple[Ansatz, Report]:
    """The small model, and the report on it."""
    states, nll = _single_sites(shots, apparatus)
    weights, vectors = np.linalg.eigh(states)
    roots = vectors * np.sqrt(weights)[:, None]
    ansatz = Ansatz([root.reshape(1, -1, 1) for root in roots], kraus=shots.dim)
    report = Report(
        sites=shots.sites,
        dim=shots.dim,
        shots=shots.total,
        seconds=0.0,
        model="mixed",
        bond_dimensions=tuple(chain.bonds(ansatz.core)),
        parameters=math.ceil(ansatz.parameters),
        nll=nll,
        purity=float(np.square(weights).sum(1).prod()),
        verdict=finding.cause.verdict,
        reasons=(findings.reason(finding, Subject.of(process=False)),),
        causes=(finding.cause.value,),
        noise_model="each site by itself",
        kraus_dimensions=(shots.dim,) * shots.sites,
        order=tuple(range(shots.sites)),
    )
    return ansatz, report


def _single_sites(shots: Shots, apparatus: Apparatus) -> tuple[np.ndarray, float]:
    """Each site's density matrix (sites, q, q) by least squares, and the mean −ln p of their product."""
    basis = hermitian_basis(shots.dim)
    results = shots.settings.results
    states = []
    nats = 0.0
    for site in range(shots.sites):
        vectors = apparatus.on_sites([site]).effects(shots.settings.on_sites([site]), True, np.float64)[:, 0]
        counts = shots.counts if shots.measured is None else shots.counts * shots.measured[:, site]
        tally = np.bincount(shots.setting * results + shots.outcomes[:, site], counts, vectors[..., 0].size)
        uses = tally.reshape(-1, results).sum(1).repeat(results)
        vectors = vectors.reshape(len(tally), -1)
        coordinates = np.linalg.lstsq((vectors.T * uses) @ vectors, tally @ vectors)[0]
        weights, axes = np.linalg.eigh(np.tensordot(coordinates, basis, 1))
        weights = weights.clip(_LEAST_WEIGHT)
        states.append((axes * weights / weights.sum()) @ axes.conj().T)
        nats -= tally @ np.log(vectors @ np.einsum("ast,ts->a", basis, states[-1]).real + 1e-300)
    return np.array(states), float(nats / shots.total)
