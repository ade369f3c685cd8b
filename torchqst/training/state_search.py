"""The search for any other state that would predict the shots better if it were mixed in.

At the likeliest of all mixed states no pure state does (Glancy, Knill and Girard, New J. Phys. 14, 095017).
So this test is limited by no family of noise. The state is fitted to one half of the shots, and judged on the
other.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import special

from torchqst.likelihood.packed import PackedShots
from torchqst.measurement.shots import Shots
from torchqst.models import chain
from torchqst.models.network import LARGEST_LOG, Network
from torchqst.models.observables import Observables
from torchqst.models.rotations import spin_operators
from torchqst.training.ansatz import Ansatz
from torchqst.training.lbfgs import minimise
from torchqst.training.leftover_noise import Noise, find_noise
from torchqst.training.schedule import Schedule
from torchqst.training.tangent import TangentSpace

_SHORT_CHAIN = 16  # On more sites a stranger cannot hide: its shots look like white noise...
_LEAST_WHITE = 0.002  # ...of which the model then has at least this share.
_FIRST_BOND = 2
_OTHER_BONDS = (1, 4)  # These are tried too...
_PROMISING = 2.0  # ...if the first gains so many nats on the half that it has not seen.
_DOUBT = 0.1  # The search starts on the shots that white noise of this share would be blamed for.
_FEWEST_DOUBTED = 10  # With fewer such shots there is nothing to start from.
_LEAST_SHARE = 0.02  # A state is moved as if it had this share at least, since one of 0 feels no pull.
_STAGES = 2  # Its share is fitted anew so many times...
_PASSES = 12  # ...with so many passes in between...
_STILL = 0.3  # ...or until steps gain fewer nats.
_MOST_BOND = 8  # No other state is wider.
_LEAST_VARIANCE = 0.05  # A total spin that varies less leaves the core as it is.
_WEAKEST = 0.05  # Smaller Schmidt values of a start are dropped.
_NEW_ENTRIES = 0.05  # The size of the random entries that widen a bond.


class Intruder(NamedTuple):
    """A pure state, and what it does for the shots that it was not fitted to."""

    core: chain.Chain
    held_out: Noise


def likeliest_state(
    state: Network,
    core: chain.Chain | None,
    shots: PackedShots,
    by_setting: bool,
    max_bond: int,
    rng: np.random.Generator,
) -> Intruder | None:
    """The best state found, on shots that one rank holds.

    `core` is the model's pure part, if it has one. `by_setting` keeps each setting in one half of the shots.
    """
    if by_setting:
        seen = shots.counts * rng.integers(2, size=len(shots.shots.settings))[shots.shots.setting]
    else:
        seen = rng.binomial(shots.counts.astype(np.int64), 0.5).astype(float)
    if not 0 < seen.sum() < shots.total:
        return None
    search = _Search(state, shots, seen)
    found = []
    may_hide = shots.sites <= _SHORT_CHAIN or state.white > _LEAST_WHITE
    if may_hide and (start := search.start(min(_FIRST_BOND, max_bond), rng)):
        found.append(first := search.fitted(start))
        if first.held_out.evidence > _PROMISING:
            found += [
                search.fitted(_with_bond(first.core, bond, rng)) for bond in _OTHER_BONDS if bond <= max_bond
            ]
    if core and 2 * max(chain.bonds(core)) <= min(max_bond, _MOST_BOND):
        # No search from scratch finds a state that is so much like the core.
        found += [search.judged(turned) for turned in _collectively_turned(core)]
    return max(found, key=lambda one: one.held_out.evidence, default=None)


class _Search:
    """`seen` (records,) are the counts that states are fitted to."""

    def __init__(self, state: Network, shots: PackedShots, seen: np.ndarray) -> None:
        engine = shots.engine(state.operators)
        self._shots = shots
        self._seen = seen
        self._logs, _ = state.log_probabilities(engine)
        self._white_logs = state.log_white + engine.effects.offsets

    def start(self, bond: int, rng: np.random.Generator) -> chain.Chain | None:
        """A pure state for the shots that the model finds unlikely."""
        doubted = rng.binomial(self._seen.astype(np.int64), self._blame(self._white_logs, _DOUBT))
        if doubted.sum() < _FEWEST_DOUBTED:
            return None
        some = self._shots.shots.select(doubted > 0)
        recounted = Shots(
            some.outcomes,
            some.settings,
            setting=some.setting,
            counts=doubted[doubted > 0],
            measured=some.measured,
        )
        return Schedule(
            PackedShots(recounted, self._shots.apparatus, self._shots.compute), rng, bond
        ).explore()

    def fitted(self, core: chain.Chain) -> Intruder:
        """The nearest state that does most for the seen shots, when it is mixed with the model."""
        for _ in range(_STAGES):
            space = TangentSpace(Ansatz(core), self._shots)
            share = max(find_noise(self._ratios(space), self._seen).share, _LEAST_SHARE)
            core = space.ansatz(self._descent(space, share)).core
        return self.judged(core)

    def judged(self, core: chain.Chain) -> Intruder:
        ratios = self._ratios(TangentSpace(Ansatz(core), self._shots, frozen=True))
        return Intruder(core, find_noise(ratios, self._shots.counts - self._seen))

    def _descent(self, space: TangentSpace, share: float) -> np.ndarray:
        """The coordinates (size,) of the best state at a fixed share."""
        engine = self._shots.engine(space.operators)
        # Counted by the state's own shots, the likelihood has its usual curvature.
        own_shots = share * self._seen.sum()
        weights = self._seen / own_shots

        def objective(x: np.ndarray) -> tuple[float, np.ndarray]:
            network, pull_back = space.network(x)
            logs, _ = network.log_probabilities(engine)
            gains = np.logaddexp(math.log1p(-share), math.log(share) + logs - self._logs)
            _, gradient = network.log_probabilities(engine, weights * self._blame(logs, share))
            return -float(weights @ gains), -pull_back(gradient)

        x, _ = minimise(objective, np.zeros(space.size), _STILL / own_shots, _PASSES)
        return x

    def _ratios(self, space: TangentSpace) -> np.ndarray:
        """(records,) p under the space's origin, over p under the model."""
        logs, _ = space.home.log_probabilities(self._shots.engine(space.operators))
        return np.exp(np.minimum(logs - self._logs, LARGEST_LOG))

    def _blame(self, logs: np.ndarray, share: float) -> np.ndarray:
        """(records,) the chance that each came from a state with these ln p (records,) and this share."""
        return special.expit(special.logit(share) + logs - self._logs)


def _collectively_turned(core: chain.Chain) -> Iterator[chain.Chain]:
    """What a small turn of all sites together, about x, y or z, adds to a state that it changes."""
    dim = core[0].shape[1]
    reduced = Observables([tensor[:, :, None] for tensor in core], 0.0).single_sites()
    for spin in spin_operators(dim):
        turned = []
        for tensor, density in zip(core, reduced, strict=True):
            # The new part of each bond says whether the spin has acted yet.
            operators = np.zeros((2, 2, dim, dim), complex)
            operators[0, 0] = operators[1, 1] = np.eye(dim)
            operators[0, 1] = spin - np.trace(spin @ density) * np.eye(dim)
            site = np.einsum("hgst,ltr->hlsgr", operators, tensor)
            turned.append(site.reshape(2 * len(tensor), dim, -1))
        turned[0] = turned[0][:1]
        turned[-1] = turned[-1][..., 1:]
        if chain.log_inner(turned, turned) > chain.log_inner(core, core) + math.log(_LEAST_VARIANCE):
            yield chain.schmidt_form(turned, cutoff=_WEAKEST)[0]


def _with_bond(core: chain.Chain, bond: int, rng: np.random.Generator) -> chain.Chain:
    """Nearly the same state, cut or widened to a bond."""
    if bond <= max(chain.bonds(core)):
        return chain.schmidt_form(core, [bond] * len(core))[0]
    wider = chain.random_chain([bond] * (len(core) - 1), core[0].shape[1], rng)
    for new, old in zip(wider, chain.canonical(core, 0), strict=True):
        new *= _NEW_ENTRIES
        new[: old.shape[0], :, : old.shape[2]] += old
    return wider
