"""The hands-off fit of a mixed state: ever richer noise, kept for as long as it pays its price."""

import functools
from dataclasses import replace

import numpy as np

from torchqst.likelihood.packed import PackedShots
from torchqst.models import chain
from torchqst.models.bursts import BURST_BOND, Bursts
from torchqst.models.channels import LocalChannel
from torchqst.training import work
from torchqst.training.ansatz import Ansatz
from torchqst.training.charts import full_rank
from torchqst.training.lbfgs import PRECISION, Fit, polish
from torchqst.training.schedule import FEW_SITES, ROUGH_PASSES, SEARCH_BOND, Schedule

# Noise of size 0 has no gradient, so every fit starts with some. These are angles of white noise...
WHITE, _LEAST_WHITE = 0.3, 0.05
# ...and chances that a shot has a local error: at first, at least, and at random.
_LOCAL, _LEAST_LOCAL, _JITTER = 0.1, 0.05, 1e-3
_ROUNDS = 3  # Of growing the Kraus dimension. Each costs several times the last.
_IMITATION = 0.15  # The Schmidt values with which a pure fit imitates noise stay below this.
_LEAST_BOND, _MOST_BOND = 8, 16  # The cap that the budget of work sets stays between these.
_REGROW = 30  # A family that gains so many nats, and one for each parameter, may want other bonds.
_DENSE_LEVELS = 64  # A system this small can have every mixed state, at no more than bond 8...
_DENSE_SHOTS = 20  # ...which can pay its price from about this many shots for each parameter.
_DENSE_PASSES = 600  # Several times what it takes.
# A family that loses this many times the dense fit's price to it is not mended by richer local noise.
_HOPELESS = 30


def fit_mixed(schedule: Schedule, core: chain.Chain) -> list[Fit]:
    """Noisy models of the records, starting from a pure fit. The first is the best for its price.

    The families are white noise; then one depolarising rate, one channel for all sites, and a channel for
    each site; then a general purification. The early ones have few parameters, so where one is right it
    pins the state far better than the general form, whose positivity biases it towards mixture.
    """
    shots, narrow = schedule.shots, replace(schedule, max_bond=noisy_bond(schedule))

    def grown(fit: Fit) -> Fit:
        return (narrow if fit.ansatz.channels else schedule).improve(fit)

    dense = _dense(schedule, core)
    if dense and shots.listed:
        # Sweeps could only roughly follow these records.
        vector = np.linalg.eigh(dense.ansatz.model().to_dense().numpy(force=True))[1][:, -1]
        core = chain.from_vector(vector, shots.dim, shots.sites)
    # Nothing can beat the dense fit but by the price of its parameters, so the others have a goal.
    schedule, narrow = (replace(plan, ceiling=dense) for plan in (schedule, narrow))
    schedule.progress("fitting noise")
    # The pure fit with white noise is there for a state whose bonds no other family can afford.
    fallback = polish(Ansatz(core, white=WHITE), shots, limit=ROUGH_PASSES)
    white = polish(Ansatz(_coarse(core), white=WHITE), shots, limit=ROUGH_PASSES)
    local = _depolarised(narrow, white)
    # White noise converges slowly where it is the wrong family, and there it need not converge.
    white = schedule.attempt(white.ansatz, local)
    first = grown(schedule.better(white, local))
    if not first.ansatz.channels:
        white, local = first, local if first is white else _depolarised(narrow, first)
    elif first is not local:
        white, local = schedule.attempt(Ansatz(first.ansatz.core, white=WHITE), first), first
    fits = [white, fallback, local, *_general_channels(narrow, local)]
    best = functools.reduce(schedule.better, fits)
    if best is fallback:
        fits.append(best := grown(schedule.settle(best.ansatz)))
    elif schedule.gain(best, first) > max(_REGROW, first.ansatz.parameters):
        fits.append(best := grown(best))
    if dense:
        fits.append(dense)
    general = best
    for _ in range(
        _ROUNDS * (not dense or schedule.gain(best, dense) > -_HOPELESS * dense.ansatz.parameters)
    ):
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


def with_bursts(schedule: Schedule, fit: Fit, rival: Fit | None = None) -> Fit | None:
    """A fit with local noise, after half of that was given to bursts and all was fitted again."""
    shots, ansatz = schedule.shots, fit.ansatz
    bond = max(chain.bonds(ansatz.core), default=1)
    if not ansatz.channels or shots.sites < 3 or bond > min(BURST_BOND, schedule.max_bond // 2):
        return None
    schedule.progress("fitting correlated errors")
    (local,) = ansatz.channels
    rate = (
        np.mean(np.square(local.values).sum(1))
        * (shots.dim**2 - 1 if local.values.shape[1] == 1 else 1)
        / shots.dim
    )
    bursts = Bursts.of(np.clip(rate, _JITTER / shots.sites, 1) / 3, 0.5)
    start = replace(ansatz, channels=(LocalChannel(local.values / 2**0.5), bursts))
    return replace(schedule, ceiling=rival).attempt(start, None)


def noisy_bond(schedule: Schedule) -> int:
    """The largest bond for operator chains, whose cost grows as its fourth power."""
    affordable = int(np.clip(work.operator_bond(schedule.shots, _MOST_BOND), _LEAST_BOND, _MOST_BOND))
    return min(schedule.max_bond, affordable)


def simplest_noise(schedule: Schedule, core: chain.Chain) -> list[Fit]:
    """Quick fits of white noise alone and of local noise alone, which tell which kind the shots have."""
    shots, core = schedule.shots, chain.schmidt_form(_coarse(core), [SEARCH_BOND] * len(core))[0]
    starts = Ansatz(core, white=WHITE), Ansatz(core, channels=depolarising(shots))
    return [polish(start, shots, limit=30) for start in starts]


def depolarising(shots: PackedShots, chance: float = _LOCAL) -> tuple[LocalChannel]:
    """Noise that gives a shot about this chance of an error. A process has a rate before and after."""
    return (LocalChannel(np.full((1 + shots.apparatus.process, 1), (chance / shots.sites) ** 0.5)),)


def _coarse(core: chain.Chain) -> chain.Chain:
    """Without the weak Schmidt vectors by which a pure fit imitates noise. Real ones grow back later."""
    return chain.schmidt_form(core, cutoff=_IMITATION)[0]


def _depolarised(schedule: Schedule, white: Fit) -> Fit:
    """A fit with white noise, after one depolarising rate was added."""
    sites = schedule.shots.sites
    core = chain.schmidt_form(white.ansatz.core, [schedule.max_bond] * sites)[0]
    return schedule.attempt(
        _restarted(replace(white.ansatz, core=core, channels=depolarising(schedule.shots))), None
    )


def _general_channels(schedule: Schedule, depolarised: Fit) -> list[Fit]:
    """One channel for all sites, and then one for each."""
    fits = [depolarised]
    for rows in sorted({len(depolarised.ansatz.channels[0].values), schedule.shots.sites}):
        schedule.progress("fitting noise")
        start = generalised(fits[-1].ansatz, rows, schedule.rng)
        fits.append(schedule.attempt(start, functools.reduce(schedule.better, fits)))
    return fits[1:]


def generalised(ansatz: Ansatz, rows: int, rng: np.random.Generator) -> Ansatz:
    """Nearly the same state with a general local channel: one for all sites, or a row for each."""
    sites, n, jumps = len(ansatz.core), ansatz.dim**2 - 1, ansatz.channels[0].values
    if jumps.shape[1] == 1:
        jumps = np.abs(jumps).clip((_LEAST_LOCAL / sites) ** 0.5) * np.eye(n).reshape(1, -1)
    jumps = np.resize(jumps, (rows, n * n)) + (_JITTER / sites) ** 0.5 * rng.standard_normal((rows, n * n))
    return _restarted(replace(ansatz, channels=(LocalChannel(jumps),)))


def _restarted(ansatz: Ansatz) -> Ansatz:
    return replace(ansatz, white=max(_LEAST_WHITE, abs(ansatz.white or 0)))


def affords_dense(schedule: Schedule) -> bool:
    """Whether the system is so small, and the shots so many, that every mixed state can be fitted."""
    shots = schedule.shots
    levels = shots.dim ** min(shots.sites, _DENSE_LEVELS)
    small = shots.dim < levels <= _DENSE_LEVELS and shots.dim ** (shots.sites // 2) <= schedule.max_bond
    # Settings that earn a lenient price leave directions unmeasured, and cannot fix every mixed state.
    return small and shots.total > _DENSE_SHOTS * levels**2 and not schedule.lenient


def _dense(schedule: Schedule, core: chain.Chain) -> Fit | None:
    """The likeliest of all mixed states, if that is affordable. It is the same from any start."""
    if not affords_dense(schedule):
        return None
    schedule.progress("fitting a general mixed state")
    shots, vector = schedule.shots, Ansatz(core).model().to_dense().numpy(force=True)
    root = np.eye(len(vector)) / len(vector) ** 0.5 + np.outer(vector, vector.conj())
    return polish(
        full_rank(root, shots.sites, shots.dim), shots, precision=PRECISION / 10, limit=_DENSE_PASSES
    )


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
