"""The hands-off fit of a mixed state: ever richer noise, kept for as long as it pays its price."""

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

# Noise of size 0 has no gradient, so every fit starts with some.
WHITE = 0.3  # The angle of white noise at first...
LEAST_WHITE = 0.05  # ...and at least, when a fit goes on from another.
_LOCAL = 0.1  # The chance that a shot has a local error at first...
_LEAST_LOCAL = 0.05  # ...at least...
_JITTER = 1e-3  # ...and added at random.
_NEW_ENTRIES = 0.1  # The size of the random entries of a widened purification.
_BURST_LEAST_SITES = 3  # A shorter chain is not tried with bursts.
_QUICK_PASSES = 30  # Enough to tell white noise from local noise.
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
    shots = schedule.shots
    dense = _dense(schedule, core)
    if dense and shots.listed:
        # Sweeps could only roughly follow these records.
        _, vectors = np.linalg.eigh(dense.ansatz.model().to_dense().numpy(force=True))
        core = chain.from_vector(vectors[:, -1], shots.dim, shots.sites)
    # Nothing can beat the dense fit but by the price of its parameters, so the others have a goal.
    schedule = replace(schedule, ceiling=dense)
    narrow = replace(schedule, max_bond=noisy_bond(schedule))

    fits, best = _simple_families(schedule, narrow, core)
    if dense:
        fits.append(dense)
    if not dense or schedule.gain(best, dense) > -_HOPELESS * dense.ansatz.parameters:
        fits += _purifications(narrow, best)
    return schedule.best_first(fits)


def _simple_families(schedule: Schedule, narrow: Schedule, core: chain.Chain) -> tuple[list[Fit], Fit]:
    """The fits with white noise and local channels, and the one to go on from. Channels need `narrow`."""
    shots = schedule.shots

    def grown(fit: Fit) -> Fit:
        return narrow.improve(fit) if fit.ansatz.channels else schedule.improve(fit)

    schedule.progress("fitting noise")
    # The pure fit with white noise is there for a state whose bonds no other family can afford.
    fallback = polish(Ansatz(core, white=WHITE), shots, limit=ROUGH_PASSES)
    white = polish(Ansatz(_coarse(core), white=WHITE), shots, limit=ROUGH_PASSES)
    local = _depolarised(narrow, white)
    # White noise converges slowly where it is the wrong family, and there it need not converge.
    white = schedule.attempt(white.ansatz, local)

    # The better family chooses the bonds. If it changes them, the other is fitted again on its core.
    leader = grown(schedule.better(white, local))
    if leader.ansatz.channels:
        if leader is not local:
            local = leader
            white = schedule.attempt(Ansatz(leader.ansatz.core, white=WHITE), leader)
    elif leader is not white:
        white = leader
        local = _depolarised(narrow, leader)

    fits = [white, fallback, local, *_general_channels(narrow, local)]
    best = schedule.best(fits)
    if best is fallback:
        best = grown(schedule.settle(best.ansatz))
        fits.append(best)
    elif schedule.gain(best, leader) > max(_REGROW, leader.ansatz.parameters):
        best = grown(best)
        fits.append(best)
    return fits, best


def _purifications(schedule: Schedule, last: Fit) -> list[Fit]:
    """General purifications, each with one more Kraus index than the last, for as long as that pays."""
    fits = []
    for _ in range(_ROUNDS):
        schedule.progress("fitting a general mixed state")
        trial = schedule.attempt(_widened(last.ansatz, schedule), last)
        if schedule.shots.sites <= FEW_SITES or schedule.gain(trial, last) > -last.ansatz.parameters:
            trial = schedule.settle(trial.ansatz)
        fits.append(trial)
        if schedule.gain(trial, last) <= 0:
            break
        last = trial
    return fits


def with_bursts(schedule: Schedule, fit: Fit, rival: Fit | None = None) -> Fit | None:
    """A fit with local noise, after half of that was given to bursts and all was fitted again."""
    shots = schedule.shots
    ansatz = fit.ansatz
    bond = max(chain.bonds(ansatz.core), default=1)
    affordable = bond <= min(BURST_BOND, schedule.max_bond // 2)
    if not ansatz.channels or shots.sites < _BURST_LEAST_SITES or not affordable:
        return None
    schedule.progress("fitting correlated errors")
    (local,) = ansatz.channels
    strength = np.mean(np.square(local.values).sum(1))
    if local.values.shape[1] == 1:
        # One depolarising rate stands for every jump.
        strength *= shots.dim**2 - 1
    rate = np.clip(strength / shots.dim, _JITTER / shots.sites, 1)
    halved = LocalChannel(local.values / 2**0.5)
    start = replace(ansatz, channels=(halved, Bursts.of(rate / 3, 0.5)))
    return replace(schedule, ceiling=rival).attempt(start, None)


def noisy_bond(schedule: Schedule) -> int:
    """The largest bond for operator chains, whose cost grows as its fourth power."""
    affordable = int(np.clip(work.operator_bond(schedule.shots, _MOST_BOND), _LEAST_BOND, _MOST_BOND))
    return min(schedule.max_bond, affordable)


def simplest_noise(schedule: Schedule, core: chain.Chain) -> list[Fit]:
    """Quick fits of white noise alone and of local noise alone, which tell which kind the shots have."""
    shots = schedule.shots
    core, _ = chain.schmidt_form(_coarse(core), [SEARCH_BOND] * len(core))
    starts = [Ansatz(core, white=WHITE), Ansatz(core, channels=depolarising(shots))]
    return [polish(start, shots, limit=_QUICK_PASSES) for start in starts]


def depolarising(shots: PackedShots, chance: float = _LOCAL) -> tuple[LocalChannel]:
    """Noise that gives a shot about this chance of an error. A process has a rate before and after."""
    rows = 2 if shots.apparatus.process else 1
    amplitude = (chance / shots.sites) ** 0.5
    return (LocalChannel(np.full((rows, 1), amplitude)),)


def _coarse(core: chain.Chain) -> chain.Chain:
    """Without the weak Schmidt vectors by which a pure fit imitates noise. Real ones grow back later."""
    return chain.schmidt_form(core, cutoff=_IMITATION)[0]


def _depolarised(schedule: Schedule, white: Fit) -> Fit:
    """A fit with white noise, after one depolarising rate was added."""
    core, _ = chain.schmidt_form(white.ansatz.core, [schedule.max_bond] * schedule.shots.sites)
    start = replace(white.ansatz, core=core, channels=depolarising(schedule.shots))
    return schedule.attempt(_restarted(start), None)


def _general_channels(schedule: Schedule, depolarised: Fit) -> list[Fit]:
    """One channel for all sites, and then one for each."""
    fits = [depolarised]
    shared_rows = len(depolarised.ansatz.channels[0].values)
    for rows in sorted({shared_rows, schedule.shots.sites}):
        schedule.progress("fitting noise")
        start = generalised(fits[-1].ansatz, rows, schedule.rng)
        fits.append(schedule.attempt(start, schedule.best(fits)))
    return fits[1:]


def generalised(ansatz: Ansatz, rows: int, rng: np.random.Generator) -> Ansatz:
    """Nearly the same state with a general local channel: one for all sites, or a row for each."""
    sites = len(ansatz.core)
    generators = ansatz.dim**2 - 1
    jumps = ansatz.channels[0].values
    if jumps.shape[1] == 1:
        # A depolarising rate becomes that multiple of the identity.
        amplitudes = np.abs(jumps).clip((_LEAST_LOCAL / sites) ** 0.5)
        jumps = amplitudes * np.eye(generators).reshape(1, -1)
    shape = (rows, generators**2)
    jitter = (_JITTER / sites) ** 0.5 * rng.standard_normal(shape)
    channel = LocalChannel(np.resize(jumps, shape) + jitter)
    return _restarted(replace(ansatz, channels=(channel,)))


def _restarted(ansatz: Ansatz) -> Ansatz:
    """With enough white noise to have a gradient."""
    return replace(ansatz, white=max(LEAST_WHITE, abs(ansatz.white or 0)))


def affords_dense(schedule: Schedule) -> bool:
    """Whether the system is so small, and the shots so many, that every mixed state can be fitted."""
    shots = schedule.shots
    levels = shots.dim ** min(shots.sites, _DENSE_LEVELS)
    middle_bond = shots.dim ** (shots.sites // 2)
    small = shots.dim < levels <= _DENSE_LEVELS and middle_bond <= schedule.max_bond
    # Settings that earn a lenient price leave directions unmeasured, and cannot fix every mixed state.
    return small and shots.total > _DENSE_SHOTS * levels**2 and not schedule.lenient


def _dense(schedule: Schedule, core: chain.Chain) -> Fit | None:
    """The likeliest of all mixed states, if that is affordable. It is the same from any start."""
    if not affords_dense(schedule):
        return None
    schedule.progress("fitting a general mixed state")
    shots = schedule.shots
    vector = Ansatz(core).model().to_dense().numpy(force=True)
    root = np.eye(len(vector)) / len(vector) ** 0.5 + np.outer(vector, vector.conj())
    start = full_rank(root, shots.sites, shots.dim)
    return polish(start, shots, precision=PRECISION / 10, limit=_DENSE_PASSES)


def _widened(ansatz: Ansatz, schedule: Schedule) -> Ansatz:
    """Nearly the same state as a general purification, with one more Kraus index and Schmidt vector."""
    kraus = ansatz.kraus + 1
    wanted = [min(schedule.max_bond, bond + 1) for bond in chain.bonds(ansatz.core)]
    sizes = chain.feasible(wanted, ansatz.dim * kraus)
    core = []
    for k, tensor in enumerate(chain.canonical(ansatz.purification(), 0)):
        left, right = sizes[k : k + 2]
        entries = chain.gaussian((left, ansatz.dim, kraus, right), schedule.rng)
        new = _NEW_ENTRIES * entries / (ansatz.dim * kraus * right * len(sizes)) ** 0.5
        old = tensor[:left, :, :kraus, :right]
        old_left, _, old_kraus, old_right = old.shape
        new[:old_left, :, :old_kraus, :old_right] += old
        core.append(new.reshape(left, -1, right))
    return _restarted(Ansatz(core, kraus, ansatz.white))
