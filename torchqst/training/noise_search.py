"""The hands-off fit of a mixed state: ever richer noise, kept for as long as it pays its price."""

import functools
import math
from dataclasses import replace

import numpy as np

from torchqst.models import chain
from torchqst.models.bursts import BURST_BOND, Bursts
from torchqst.models.channels import LocalChannel
from torchqst.training.ansatz import Ansatz
from torchqst.training.lbfgs import PRECISION, Fit, polish
from torchqst.training.schedule import FEW_SITES, ROUGH_PASSES, SEARCH_BOND, Schedule

# Noise of size 0 has no gradient, so every fit starts with some. These are angles of white noise...
_WHITE, _LEAST_WHITE = 0.3, 0.05
# ...and chances that a shot has a local error: at first, at least, and at random.
_LOCAL, _LEAST_LOCAL, _JITTER = 0.1, 0.05, 1e-3
_ROUNDS = 3  # Of growing the Kraus dimension. Each costs several times the last.
_IMITATION = 0.15  # The Schmidt values with which a pure fit imitates noise stay below this.
_WORK = 2e9  # Multiplications that a pass over the shots may take: about a tenth of a second.
_LEAST_BOND, _MOST_BOND = 8, 16  # The cap that follows from this stays between these.
_REGROW = 30  # A family that gains so many nats, and one for each parameter, may want other bonds.
_DENSE_LEVELS = 32  # A system this small can have every mixed state, at no more than bond 4...
_DENSE_SHOTS = 20  # ...which can pay its price from about this many shots for each parameter.
_DENSE_PASSES = 600  # Small eigenvalues converge slowly, and a pass takes milliseconds.


def fit_mixed(schedule: Schedule, core: chain.Chain) -> list[Fit]:
    """Noisy models of the records, starting from a pure fit. The first is the best for its price.

    The families are white noise; then one depolarising rate, one channel for all sites, and a channel for
    each site; then a general purification. The early ones have few parameters, so where one is right it
    pins the state far better than the general form, whose positivity biases it towards mixture.
    """
    shots, narrow = schedule.shots, replace(schedule, max_bond=noisy_bond(schedule))

    def grown(fit: Fit) -> Fit:
        return (narrow if fit.ansatz.channels else schedule).improve(fit)

    schedule.progress("fitting noise")
    # The pure fit with white noise is there for a state whose bonds no other family can afford.
    fallback = polish(Ansatz(core, white=_WHITE), shots, limit=ROUGH_PASSES)
    white = polish(Ansatz(_coarse(core), white=_WHITE), shots, limit=ROUGH_PASSES)
    local = _depolarised(narrow, white)
    # White noise converges slowly where it is the wrong family, and there it need not converge.
    white = schedule.attempt(white.ansatz, local)
    first = grown(schedule.better(white, local))
    if not first.ansatz.channels:
        white, local = first, local if first is white else _depolarised(narrow, first)
    elif first is not local:
        white, local = schedule.attempt(Ansatz(first.ansatz.core, white=_WHITE), first), first
    fits = [white, fallback, local, *_general_channels(narrow, local)]
    best = functools.reduce(schedule.better, fits)
    if best is fallback:
        fits.append(best := grown(schedule.settle(best.ansatz)))
    elif schedule.gain(best, first) > max(_REGROW, first.ansatz.parameters):
        fits.append(best := grown(best))
    levels = shots.dim ** min(shots.sites, _DENSE_LEVELS)
    # Settings that earn a lenient price leave directions unmeasured, and cannot fix every mixed state.
    if (
        shots.dim < levels <= _DENSE_LEVELS
        and shots.total > _DENSE_SHOTS * levels**2
        and not schedule.lenient
    ):
        schedule.progress("fitting a general mixed state")
        if max(chain.bonds((dense := _dense(best.ansatz)).core)) <= schedule.max_bond:
            fits.append(polish(dense, shots, precision=PRECISION / 10, limit=_DENSE_PASSES))
    general = best
    for _ in range(_ROUNDS):
        schedule.progress("fitting a general mixed state")
        trial = narrow.attempt(_widened(general.ansatz, narrow), general)
        if shots.sites <= FEW_SITES or schedule.gain(trial, general) > -general.ansatz.parameters:
            trial = narrow.settle(trial.ansatz)
        fits.append(trial)
        # A richer purification is worth trying only if this one found something.
        if schedule.gain(trial, general) <= 0:
            break
        general = trial
    best = functools.reduce(schedule.better, fits)
    return [best, *(fit for fit in fits if fit is not best)]


def with_bursts(schedule: Schedule, fit: Fit) -> Fit | None:
    """A fit with local noise, after half of that was given to bursts and all was fitted again."""
    shots, ansatz = schedule.shots, fit.ansatz
    bond = max(chain.bonds(ansatz.core), default=1)
    if not ansatz.channels or shots.sites < 3 or bond > min(BURST_BOND, schedule.max_bond // 2):
        return None
    schedule.progress("fitting correlated errors")
    (local,) = ansatz.channels
    rate = (
        np.mean(np.square(local.values).sum(1))
        * (shots.dim**2 - 1 if local.values.size == 1 else 1)
        / shots.dim
    )
    bursts = Bursts.of(np.clip(rate, _JITTER / shots.sites, 1) / 3, 0.5)
    return polish(replace(ansatz, channels=(LocalChannel(local.values / 2**0.5), bursts)), shots)


def noisy_bond(schedule: Schedule) -> int:
    """The largest bond for operator chains, whose cost grows as its fourth power."""
    shots = schedule.shots
    # Only the middle of a short chain has large bonds.
    heavy = max(0.1, shots.sites - 2 * math.log(_MOST_BOND, shots.dim) - 2)
    affordable = int(np.clip((_WORK / (len(shots) * heavy * shots.dim**2)) ** 0.25, _LEAST_BOND, _MOST_BOND))
    return min(schedule.max_bond, affordable)


def simplest_noise(schedule: Schedule, core: chain.Chain) -> list[Fit]:
    """Quick fits of white noise alone and of local noise alone, which tell which kind the shots have."""
    shots, core = schedule.shots, chain.schmidt_form(_coarse(core), [SEARCH_BOND] * len(core))[0]
    starts = Ansatz(core, white=_WHITE), Ansatz(core, channels=_depolarising(shots.sites))
    return [polish(start, shots, limit=30) for start in starts]


def _depolarising(sites: int) -> tuple[LocalChannel]:
    return (LocalChannel(np.full((1, 1), (_LOCAL / sites) ** 0.5)),)


def _coarse(core: chain.Chain) -> chain.Chain:
    """Without the weak Schmidt vectors by which a pure fit imitates noise. Real ones grow back later."""
    return chain.schmidt_form(core, cutoff=_IMITATION)[0]


def _depolarised(schedule: Schedule, white: Fit) -> Fit:
    """A fit with white noise, after one depolarising rate was added."""
    sites = schedule.shots.sites
    core = chain.schmidt_form(white.ansatz.core, [schedule.max_bond] * sites)[0]
    return polish(_restarted(replace(white.ansatz, core=core, channels=_depolarising(sites))), schedule.shots)


def _general_channels(schedule: Schedule, depolarised: Fit) -> list[Fit]:
    """One channel for all sites, and then one for each."""
    sites, n, fits = schedule.shots.sites, schedule.shots.dim**2 - 1, [depolarised]
    for rows in sorted({1, sites}):
        schedule.progress("fitting noise")
        jumps = fits[-1].ansatz.channels[0].values
        if jumps.size == 1:
            jumps = np.abs(jumps).clip((_LEAST_LOCAL / sites) ** 0.5) * np.eye(n).reshape(1, -1)
        jumps = jumps + (_JITTER / sites) ** 0.5 * schedule.rng.standard_normal((rows, n * n))
        start = _restarted(replace(fits[-1].ansatz, channels=(LocalChannel(jumps),)))
        fits.append(schedule.attempt(start, functools.reduce(schedule.better, fits)))
    return fits[1:]


def _restarted(ansatz: Ansatz) -> Ansatz:
    return replace(ansatz, white=max(_LEAST_WHITE, abs(ansatz.white or 0)))


def _dense(ansatz: Ansatz) -> Ansatz:
    """Nearly the same state with full rank and full bonds. The middle site holds the whole Kraus index."""
    sites, dim = len(ansatz.core), ansatz.dim
    weights, vectors = np.linalg.eigh(
        Ansatz(ansatz.core, ansatz.kraus, _LEAST_WHITE, ansatz.channels).model().to_dense().numpy(force=True)
    )
    weights = (1 - ansatz.white_noise) * weights + ansatz.white_noise / len(weights)
    middle, root = sites // 2, vectors * np.sqrt(weights)
    core = []
    for k in range(sites):
        left, right = (dim ** (cut if cut <= middle else sites - cut) for cut in (k, k + 1))
        tensor = np.zeros((left, dim, len(root), right), complex)
        if k == middle:
            tensor[:] = root.reshape(left, dim, right, -1).swapaxes(2, 3)
        else:
            tensor[:, :, 0] = np.eye(max(left, right)).reshape(left, dim, right)
        core.append(tensor.reshape(left, -1, right))
    return Ansatz(core, len(root))


def _widened(ansatz: Ansatz, schedule: Schedule) -> Ansatz:
    """Nearly the same state as a general purification, with one more Kraus index and Schmidt vector."""
    kraus = ansatz.kraus + 1
    wanted = [min(schedule.max_bond, bond + 1) for bond in chain.bonds(ansatz.core)]
    sizes = chain.feasible(wanted, ansatz.dim * kraus)
    core = []
    for k, tensor in enumerate(chain.canonical(ansatz.purification(), 0)):
        shape = (sizes[k], ansatz.dim, kraus, sizes[k + 1])
        new = 0.1 * chain.gaussian(shape, schedule.rng) / (np.prod(shape[1:]) * len(sizes)) ** 0.5
        tensor = tensor[: shape[0], :, :kraus, : shape[3]]
        new[: len(tensor), :, : tensor.shape[2], : tensor.shape[3]] += tensor
        core.append(new.reshape(shape[0], -1, shape[3]))
    return _restarted(Ansatz(core, kraus, ansatz.white))
