"""The budget of errors, read off the target under errors.

The sites compete there for the blame, with one another and with errors of the whole state. So a fault is not
charged to the neighbours whose correlations it spoils.
"""

import math

import numpy as np

from torchqst import tuning
from torchqst.diagnosis.budget import KINDS, Budget, JointError, SiteFault
from torchqst.diagnosis.faulty_target import FaultyTarget
from torchqst.likelihood.packed import PackedShots
from torchqst.likelihood.scores import Surroundings
from torchqst.models import chain
from torchqst.models.faults import Faults
from torchqst.models.network import Network
from torchqst.models.observables import Observables
from torchqst.models.operators import hermitian_basis
from torchqst.models.paulis import SIGMA
from torchqst.models.unitary_errors import QUBIT_LETTERS, ErrorString, unitary_errors
from torchqst.training.ansatz import Ansatz
from torchqst.training.tangent import TangentSpace

_LEAST_RECORDS = 15_000  # Of those that give the errors.
_SCORED, _BLOCK = 2e5, 32  # Sites of all records that give the errors, and the sites solved together.
# What the shots cannot tell apart may be shared otherwise: angles this far, and rates by this share.
_ANGLE_PRIOR, _RATE_PRIOR = 0.3, 0.25
_LOOSER = 8  # A prior this many times wider holds nothing.
_IMITATED = 2  # Errors on other sites imitate a site's if they make its standard error so many times larger.
_ALONG_SPIN = 0.9  # The squared part of a spin along an axis, from which a turn about that hardly shows.
_ISOTROPIC = 2.5  # Standard errors within which three Pauli rates count as one depolarising rate.


def find_budget(
    faulty: FaultyTarget, target: chain.Chain, square: float, own_error: float, rng: np.random.Generator
) -> Budget:
    """The budget of qubits whose F² to a pure target is `square`, from the faults on a core near that.

    If that core was fitted, `own_error` is the −ln F² by which shot noise has moved it.
    """
    fitted = faulty.ansatz
    shots = faulty.shots
    faults = fitted.channels[0]
    assert isinstance(faults, Faults)
    rates = faults.rates()
    free = faults.free
    core = [tensor[:, :, None] for tensor in fitted.core]
    state = Observables(core, 0)
    bloch = np.einsum("nst,ats->na", state.single_sites(), SIGMA[1:]).real
    covariances, room = _uncertainty(TangentSpace(fitted, shots, frozen=True).home, shots, rates, free, rng)
    kinds = np.array([_by_kind(*each) for each in zip(rates, bloch, covariances[:, 1], room, strict=True)])
    # Rotations that act alike on the target add up before they cost.
    turned = Faults(rates * (np.arange(7) < 3)).apply(core)
    together = -chain.log_fidelity_squared([tensor[:, :, 0] for tensor in turned], fitted.core)
    kinds[:, 0] *= max(together, 0.0) / (kinds[:, 0].sum() + 1e-12)

    # Errors multiply, so they share −ln F². What nothing else explains is correlated.
    white = -math.log1p(-min(fitted.white_noise, 0.999))
    coherent = max(0.0, -chain.log_fidelity_squared(fitted.core, target) - own_error)
    other_states = other_states_loss(fitted, target)
    joint = {string: _string_loss(string, odds, state) for string, odds in fitted.strings.items()}
    explained = kinds.sum() + white + coherent + other_states
    whole = max(-math.log(square), explained + sum(joint.values()), 1e-12)
    scale = (1 - square) / whole

    by_site = zip(rates[free], bloch[free], covariances[free], kinds[free], strict=True)
    rotation, dephasing, decay, depolarising = (scale * kinds.sum(0)).tolist()
    joint_errors = []
    for string, odds in fitted.strings.items():
        # The sites of a process are its outputs. An error of its inputs has no name among those.
        if all(free[site] for site, _ in string):
            qubits = tuple(int(free[:site].sum()) for site, _ in string)
            letters = "".join(QUBIT_LETTERS[letter] for _, letter in string)
            joint_errors.append(JointError(qubits, letters, odds / (1 + odds), scale * joint[string]))
    return Budget(
        rotation=rotation,
        dephasing=dephasing,
        decay=decay,
        depolarising=depolarising,
        correlated=float(scale * (whole - explained)),
        white=scale * white,
        sites=tuple(_fault(site, *each, scale) for site, each in enumerate(by_site)),
        coherent=scale * coherent,
        other_states=scale * other_states,
        joint_errors=tuple(error for error in joint_errors if error.loss > tuning.BLAME_LOSS),
    )


def decay_losses(fitted: Ansatz) -> np.ndarray:
    """(sites,) the −ln F² of each qubit's decay by itself."""
    faults = fitted.channels[0] if fitted.channels else None
    if not isinstance(faults, Faults):
        return np.zeros(len(fitted.core))
    states = Observables([tensor[:, :, None] for tensor in fitted.core], 0).single_sites()
    spins = np.einsum("nst,ats->na", states, SIGMA[1:]).real
    return np.array([_losses(rates, spin)[-1] for rates, spin in zip(faults.rates(), spins, strict=True)])


def _string_loss(string: ErrorString, odds: float, state: Observables) -> float:
    """−ln F² under one error string by itself."""
    harmless = abs(state.product({site: unitary_errors(2)[letter] for site, letter in string})) ** 2
    return math.log((1 + odds) / (1 + odds * harmless))


def other_states_loss(fitted: Ansatz, target: chain.Chain) -> float:
    """−ln F² under the other states by themselves."""
    odds = np.array([other.odds for other in fitted.others])
    squares = np.exp([chain.log_fidelity_squared(other.core, target) for other in fitted.others])
    return math.log((1 + odds.sum()) / (1 + odds @ squares))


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
    angle_error = math.sqrt(axis @ covariances[0, :3, :3] @ axis)
    if (axis @ bloch) ** 2 > _ALONG_SPIN:
        # A turn about a qubit's own spin changes nothing, so the fit may have left any angle there.
        angle_error = max(angle_error, angle)
    return SiteFault(
        site,
        float(scale * kinds.sum()),
        scale * error,
        KINDS[kinds.argmax()] if named else None,
        (x, y, z),
        angle_error,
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
