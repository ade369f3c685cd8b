"""Where the fidelity to a target was lost, and to what kind of error.

The shots are fitted once more, as the target itself with `Faults` on every qubit, bursts of errors and white
noise. That fit is a figure about the target, and changes nothing else. Its sites compete for the blame, so a
fault is not charged to the neighbours whose correlations it spoils.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from torchqst import tuning
from torchqst.likelihood.packed import PackedShots
from torchqst.likelihood.scores import Surroundings
from torchqst.models import chain
from torchqst.models.bursts import Bursts
from torchqst.models.faults import SIGMA, Faults, OutputFaults
from torchqst.models.network import Network
from torchqst.models.observables import Observables
from torchqst.models.operators import hermitian_basis
from torchqst.training import work
from torchqst.training.ansatz import Ansatz
from torchqst.training.lbfgs import polish_noise
from torchqst.training.tangent import TangentSpace

KINDS = ("rotation", "dephasing", "decay", "depolarising")
_BURST_BOND = 4  # The largest bond of a target that can afford bursts.
_LEAST_RECORDS = 15_000  # Of those that give the errors.
_SCORED, _BLOCK = 2e5, 32  # Sites of all records that give the errors, and the sites solved together.
_TOLERANCE, _PASSES = 0.02, 40  # Nats for each site at which the fit stops.
# What the shots cannot tell apart may be shared otherwise: angles this far, and rates by this share.
_ANGLE_PRIOR, _RATE_PRIOR = 0.3, 0.25
_LOOSER = 8  # A prior this many times wider holds nothing.
_IMITATED = 2  # Errors on other sites imitate a site's if they make its standard error so many times larger.
_SPELT = 6  # The most sites of a group that are listed.
_TURNED = 6  # Standard errors from which a rotation is worth undoing.
_ISOTROPIC = 2.5  # Standard errors within which three Pauli rates count as one depolarising rate.


@dataclass(frozen=True)
class SiteFault:
    """What one qubit costs.

    Attributes:
        loss: Its share of the lost F², and `error` the standard error of that.
        kind: The largest of `KINDS` in it, or None if the loss could be chance.
        rotation: The vector θ, in radians, of the rotation exp(−i·θ·σ/2) that the qubit has had too many.
        rotation_error: The standard error of its angle.
        shared: Whether the loss is real, but may belong to another site whose errors act alike on the target.
    """

    site: int
    loss: float
    error: float
    kind: str | None
    rotation: tuple[float, float, float]
    rotation_error: float
    shared: bool = False

    @property
    def turned(self) -> bool:
        """Whether its rotation is clear enough to be worth undoing."""
        return math.hypot(*self.rotation) > _TURNED * self.rotation_error

    def __str__(self) -> str:
        text = f"site {self.site} costs {self.loss:.3f} ± {self.error:.3f}"
        text += f", mostly by {self.kind}" if self.kind and self.kind != "rotation" else ""
        if self.kind != "rotation" and not self.turned:
            return text
        angle, share = math.hypot(*self.rotation), ", mostly" if self.kind == "rotation" else ", and partly"
        axis = ", ".join(f"{round(part / angle, 2) + 0:.2f}" for part in self.rotation)
        return f"{text}{share} by a rotation of {angle:.3f} ± {self.rotation_error:.3f} rad about ({axis})"


@dataclass(frozen=True)
class Budget:
    """The lost fidelity 1 − F² by kind of error. `sites` holds the first four kinds again, by site."""

    rotation: float
    dephasing: float
    decay: float
    depolarising: float
    correlated: float
    white: float
    sites: tuple[SiteFault, ...]

    def kinds(self) -> dict[str, float]:
        """Each kind's loss, under its name in words."""
        names = "rotations of single qubits", "dephasing", "decay", "depolarising noise"
        others = {"errors on several qubits at once": self.correlated, "white noise": self.white}
        return {name: getattr(self, kind) for name, kind in zip(names, KINDS, strict=True)} | others

    def culprits(self, order: Sequence[int] | None) -> list[str]:
        """Phrases on named sites, and on neighbours along `order` that share a loss. Worst first."""
        found = [(fault.loss, str(fault)) for fault in self.sites if fault.kind]
        along = (self.sites[site] for site in order or range(len(self.sites)))
        for shared, run in itertools.groupby(along, lambda fault: fault.shared):
            if shared and len(group := sorted(run, key=lambda fault: fault.site)) > 1:
                *first, last = (str(fault.site) for fault in group)
                who = f"sites {', '.join(first)} and {last}" if len(first) < _SPELT else f"{len(group)} sites"
                loss = sum(fault.loss for fault in group)
                found.append(
                    (loss, f"{who} together cost {loss:.3f}, by errors that act alike on the target")
                )
        return [phrase for _, phrase in sorted(found, reverse=True)]


def nothing_lost(sites: int, most: float) -> Budget:
    """The budget of a state that the shots do not tell from its target, though it may have lost `most`."""
    faults = (SiteFault(k, 0.0, most / 2, None, (0.0, 0.0, 0.0), math.sqrt(most)) for k in range(sites))
    return Budget(0.0, 0.0, 0.0, 0.0, 0.0, 0.0, tuple(faults))


def find_budget(shots: PackedShots, target: chain.Chain, square: float, rng: np.random.Generator) -> Budget:
    """The budget of qubits whose F² to a pure target is `square`. A process has its faults after it."""
    sizes, sites = chain.sizes(target) ** 2, len(target)
    shots = shots.sample(work.faults_records(target), rng)
    rate = -math.log(square) / sites / 6
    start = np.hstack([0.01 * rng.standard_normal((sites, 3)), np.full((sites, 4), rate**0.5)])
    kind = OutputFaults if shots.apparatus.process else Faults
    free = kind(start).unit(sites, 2)[::7] > 0
    start *= free[:, None]
    bursts = (Bursts.of(min(rate, 0.1), 0.5),) * bool(sites > 2 and sizes.max() <= _BURST_BOND**2)
    nats = _TOLERANCE * shots.sites
    faulty = Ansatz(target, white=0.1, channels=(kind(start), *bursts))
    fitted = polish_noise(faulty, shots, nats=nats, limit=_PASSES).ansatz
    values = fitted.channels[0].values.copy()
    # A half turn has no gradient, and is first taken for a Pauli error that always happens.
    if len(flipped := np.argwhere(np.abs(values[:, 3:6]) > 1.5)):
        values[flipped[:, 0]] = start[flipped[:, 0]]
        values[flipped[:, 0], flipped[:, 1]] = math.pi
        faulty = replace(fitted, channels=(kind(values), *bursts))
        fitted = polish_noise(faulty, shots, nats=nats, limit=_PASSES).ansatz
    rates = Faults(fitted.channels[0].values).rates()
    bloch = np.einsum(
        "nst,ats->na", Observables([a[:, :, None] for a in target], 0).single_sites(), SIGMA[1:]
    ).real
    covariances, room = _uncertainty(TangentSpace(fitted, shots, frozen=True).home, shots, rates, free, rng)
    kinds = np.array([_by_kind(*each) for each in zip(rates, bloch, covariances[:, 1], room, strict=True)])
    # Rotations that act alike on the target add up before they cost.
    turns = Faults(rates * (np.arange(7) < 3)).apply([a[:, :, None] for a in target])
    together = -chain.log_fidelity_squared([a[:, :, 0] for a in turns], target)
    kinds[:, 0] *= max(together, 0.0) / (kinds[:, 0].sum() + 1e-12)
    # Errors multiply, so they share −ln F². What no single qubit explains is correlated.
    white, local, whole = -math.log1p(-min(fitted.white_noise, 0.999)), kinds.sum(), -math.log(square)
    scale = (1 - square) / max(whole, white + local, 1e-12)
    faults = tuple(
        _fault(site, *each, scale)
        for site, each in enumerate(
            zip(rates[free], bloch[free], covariances[free], kinds[free], strict=True)
        )
    )
    rotation, dephasing, decay, depolarising = (scale * kinds.sum(0)).tolist()
    correlated = scale * max(0.0, whole - white - local)
    return Budget(rotation, dephasing, decay, depolarising, correlated, scale * white, faults)


def _losses(rates: np.ndarray, bloch: np.ndarray) -> np.ndarray:
    """(5,) −ln F² under a qubit's rotation, X, Y, Z and decay, each by itself. `bloch` (3,) is its spin."""
    angle, up = np.linalg.norm(rates[:3]) + 1e-12, (1 + bloch[2]) / 2
    turned = np.sin(angle / 2) ** 2 * (1 - (rates[:3] @ bloch / angle) ** 2)
    kept = (up + math.sqrt(max(0.0, 1 - rates[6])) * (1 - up)) ** 2 + rates[6] * (bloch[:2] @ bloch[:2]) / 4
    losses = np.array([turned, *(rates[3:6] * (1 - bloch**2)), 1 - kept])
    return -np.log1p(-losses.clip(max=0.999))


def _by_kind(rates: np.ndarray, bloch: np.ndarray, covariance: np.ndarray, room: np.ndarray) -> np.ndarray:
    """(4,) a qubit's −ln F² by `KINDS`. Depolarising noise is what its three Pauli rates have in common."""
    losses, paulis = _losses(rates, bloch), rates[3:6]
    differences = np.array([[1, -1, 0, 0], [0, 1, -1, 0], [0, 0, 0, 1]])
    gap = differences @ rates[3:]
    spread = differences @ covariance[3:, 3:] @ differences.T
    # A rate that the shots leave open could equal the others, but is no depolarising noise if those are 0.
    if (
        gap @ np.linalg.solve(spread, gap) < 1.5 * _ISOTROPIC**2
        and paulis.mean() < 2 * (rates + room)[3:6].min()
    ):
        return np.array([losses[0], 0, 0, losses[1:].sum()])
    common = losses[1:4] @ (paulis.min() / (paulis + 1e-12))
    return np.array([losses[0], losses[1:4].sum() - common, losses[4], common])


def _fault(
    site: int, rates: np.ndarray, bloch: np.ndarray, covariances: np.ndarray, kinds: np.ndarray, scale: float
) -> SiteFault:
    slopes = np.array(
        [(_losses(rates + step, bloch) - _losses(rates, bloch)).sum() / 1e-6 for step in 1e-6 * np.eye(7)]
    )
    # A rotation costs the square of its angle, so even one of 0 has an error.
    error, _, alone = (
        math.hypot(
            math.sqrt(slopes @ c @ slopes), np.trace(c[:3, :3] @ (np.eye(3) - np.outer(bloch, bloch))) / 6
        )
        for c in covariances
    )
    named, real = (
        kinds.sum() > tuning.BLAME_ERRORS * each and scale * kinds.sum() > tuning.BLAME_LOSS
        for each in (error, alone)
    )
    angle = float(np.linalg.norm(rates[:3])) + 1e-12
    axis, (x, y, z) = (
        rates[:3] / angle,
        (rates[:3] / angle * ((angle + math.pi) % (2 * math.pi) - math.pi)).tolist(),
    )
    return SiteFault(
        site,
        float(scale * kinds.sum()),
        scale * error,
        KINDS[kinds.argmax()] if named else None,
        (x, y, z),
        math.sqrt(axis @ covariances[0, :3, :3] @ axis),
        bool(real and not named and error > _IMITATED * alone),
    )


def _generators() -> np.ndarray:
    """(7, 4, 4) how a qubit's operators change with each of its `Faults.rates`, in `hermitian_basis`."""
    basis, lower = hermitian_basis(2), np.array([[0, 1], [0, 0]])
    changes = [-0.5j * (s @ basis - basis @ s) for s in SIGMA[1:]] + [
        s @ basis @ s - basis for s in SIGMA[1:]
    ]
    changes.append(lower @ basis @ lower.T - (lower.T @ lower @ basis + basis @ lower.T @ lower) / 2)
    return np.einsum("ast,jbts->jab", basis, np.array(changes)).real


def _uncertainty(
    state: Network, shots: PackedShots, rates: np.ndarray, free: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Covariances (sites, 3, 7, 7) of each qubit's rates, and how far (sites, 7) a rate at 0 could rise.

    In the first covariance, all other rates are free, and what the shots leave open is held to its prior.
    The second has no such prior, and tells kinds apart. In the third, the other sites' rates are known.
    """
    sites, some = (
        shots.sites,
        shots.sample(int(max(_LEAST_RECORDS, _SCORED / shots.sites)), rng, everywhere=True),
    )
    roots = np.sqrt(some.counts * shots.total / some.total, dtype=np.float32)
    scores = _scores(state, some) * roots
    scores[~free.repeat(7)] = 0
    # An error that never showed costs likelihood in proportion to its rate, which no covariance describes.
    falling = -scores @ roots - tuning.BLAME_ERRORS * np.linalg.norm(scores, axis=1) * math.sqrt(
        shots.total / some.total
    )
    room = (tuning.BLAME_ERRORS**2 / 2 / falling.clip(1.0)).reshape(sites, 7)
    nearby = np.convolve(rates[:, 3:].sum(1), np.ones(3), "full")[1:-1]
    priors = np.column_stack(
        [np.full((sites, 3), _ANGLE_PRIOR), np.tile(_RATE_PRIOR * nearby + 1e-3, (4, 1)).T]
    )
    out = np.empty((3, sites, 7, 7))
    for first in range(0, sites, _BLOCK):
        low, high = max(0, first - 2), min(sites, first + _BLOCK + 2)
        block, widths = scores[7 * low : 7 * high], priors[low:high].ravel()
        ridges = np.stack([np.diag(widths**-2), np.diag((_LOOSER * widths) ** -2)])
        information = (block @ block.T).astype(float) + ridges
        matrices = np.concatenate([np.linalg.inv(information), information[:1]])
        own = np.einsum("nkakb->nkab", matrices.reshape(3, high - low, 7, -1, 7))
        own[2] = np.linalg.inv(own[2])
        out[:, first : first + _BLOCK] = own[:, first - low :][:, :_BLOCK]
    # One shot in which an error showed is the least that a rate can be known to.
    return out.swapaxes(0, 1) + np.diag([0, 0, 0, 1, 1, 1, 1]) * (3 / shots.total) ** 2, room


def _scores(state: Network, shots: PackedShots) -> np.ndarray:
    """(7·sites, records) the derivatives of ln p in each rate."""
    engine, generators = shots.engine(True), _generators()
    if shots.listed:
        # These effects are no products, and few enough for finite differences.
        steps = (
            state.mapped(k, np.eye(4) + 1e-6 * change) for k in range(shots.sites) for change in generators
        )
        logs = np.array([network.log_probabilities(engine)[0] for network in (state, *steps)])
        return ((logs[1:] - logs[0]) / 1e-6).astype(np.float32)

    def scored(part: Surroundings) -> np.ndarray:
        return np.concatenate([part.responses(k, generators) for k in range(shots.sites)])

    return np.hstack(list(Surroundings.each(state, engine.effects, np.arange(len(shots)), scored)))
