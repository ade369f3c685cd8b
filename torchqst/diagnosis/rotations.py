"""Coherent errors of two qubits, found by comparing a fitted pure state with the target."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from torchqst import tuning
from torchqst.models import chain
from torchqst.models.unitary_errors import QUBIT_LETTERS, ErrorString, unitary_errors

_MOST = 4  # Each doubles the bonds between its sites.
_ROUNDS = 6  # Of turning every pair, and then all single sites.
_EXPLAINED = 0.6  # Rotations are named if they explain this share of what sets the core apart.
_TIE = 0.97  # Pairs that gain this share of the best act alike, and the nearest of them is named.

_PAULIS = unitary_errors(2)


@dataclass(frozen=True)
class Rotation:
    """A coherent error exp(−i·angle·P/2).

    Attributes:
        axis: P, as one letter for each of the `qubits`.
        error: The standard error of the angle, in radians.
        after: The number of the gate that it follows, or None if it acts on the finished state.
        alike: Other rotations, of which any one would explain the same.
    """

    qubits: tuple[int, ...]
    axis: str
    angle: float
    error: float
    after: int | None = None
    alike: tuple["Rotation", ...] = ()

    def on_sites(self, sites: Sequence[int]) -> "Rotation":
        """With the qubit at each place of the chain given the number `sites[place]`."""
        qubits, axis = renumbered(self.qubits, self.axis, sites)
        return replace(self, qubits=qubits, axis=axis)

    def __str__(self) -> str:
        where = " and ".join(map(str, self.qubits))
        noun = "site" if len(self.qubits) == 1 else "sites"
        when = "" if self.after is None else f" after gate {self.after}"
        others = ", or one that acts alike" if self.alike else ""
        size = f"{self.angle:.3f} ± {self.error:.3f} rad"
        return f"a {self.axis} rotation of {size} on {noun} {where}{when}{others}"


def renumbered(places: Sequence[int], letters: str, sites: Sequence[int]) -> tuple[tuple[int, ...], str]:
    """A letter for each of some places along the chain, as the sites there in rising order with theirs."""
    by_site = dict(sorted(zip((sites[place] for place in places), letters, strict=True)))
    return tuple(by_site), "".join(by_site.values())


def pair_rotations(
    core: chain.Chain, refits: Sequence[chain.Chain], target: chain.Chain, noise: float
) -> tuple[list[Rotation], chain.Chain]:
    """The rotations of two qubits that stand out, and the core without those of single qubits that remain.

    Args:
        refits: The core as fitted without each fold of the shots.
        noise: The −ln F² by which shot noise moves the core in one direction.
    """
    least_gain = tuning.ROTATION_ERRORS**2 * noise
    found = unpaired = _fitted(core, target, [], np.empty(0))
    while len(found.pairs) < _MOST:
        state = _turned(target, found.pairs, found.angles)
        # Turning single sites hides much of a pair's rotation, and can leave what looks like another pair's.
        plain, after_turns = (
            _fitted(core, target, [*found.pairs, _best_pair(one, state)], np.append(found.angles, 0.0))
            for one in (core, found.aligned)
        )
        trial = after_turns if after_turns.log_square > plain.log_square + least_gain / 2 else plain
        if trial.pairs[-1] in found.pairs or trial.log_square < found.log_square + least_gain:
            break
        found = trial
    # A core also imitates many faint errors, and some of those look like rotations of pairs.
    beyond_chance = -unpaired.log_square - 2 * chain.parameter_count(core) * noise
    if not found.pairs or found.log_square - unpaired.log_square < _EXPLAINED * beyond_chance:
        return [], unpaired.aligned

    scattered = np.array([_fitted(refit, target, found.pairs, found.angles).angles for refit in refits])
    errors = np.sqrt((len(refits) - 1) * scattered.var(0))
    rotations = []
    for pair, angle, error in zip(found.pairs, found.angles.tolist(), errors.tolist(), strict=True):
        if abs(angle) > tuning.BLAME_ERRORS * error:
            sites, letters = zip(*pair, strict=True)
            axis = "".join(QUBIT_LETTERS[letter] for letter in letters)
            rotations.append(Rotation(sites, axis, angle, error))
    return rotations, found.aligned


def distance_beyond_site_rotations(core: chain.Chain, target: chain.Chain) -> float:
    """The −ln F² that is left once each site is turned to bring the core nearest to the target."""
    return -_fitted(core, target, [], np.empty(0)).log_square


class _Match(NamedTuple):
    """Rotations of the target about some pairs, the core with its sites turned to meet it, and ln F²."""

    pairs: Sequence[ErrorString]
    angles: np.ndarray
    aligned: chain.Chain
    log_square: float


def _fitted(
    core: chain.Chain, target: chain.Chain, pairs: Sequence[ErrorString], start: np.ndarray
) -> _Match:
    """The best match, from the angles `start` (pairs,). The pairs turn first, and take what they can."""
    angles = start.copy()
    for _ in range(_ROUNDS):
        for k, pair in enumerate(pairs):
            rest = _turned(target, pairs, angles * (np.arange(len(pairs)) != k))
            with_pair = _whole(core, _applied(rest, pair)) / _whole(core, rest)
            angles[k], _ = _best_angles(np.array(with_pair))
        state = _turned(target, pairs, angles)
        core = _aligned(core, state)
    return _Match(pairs, angles, core, chain.log_fidelity_squared(core, state))


def _best_pair(core: chain.Chain, state: chain.Chain) -> ErrorString:
    """The Pauli operator on two sites whose rotation brings a state nearest to the core."""
    right = _right_environments(core, state)
    sites = len(core)
    gains = np.zeros((sites, 3, sites, 3))
    # One environment for no operator, and one for each Pauli operator on each earlier site.
    envs = np.ones((1, 1, 1), complex)
    for k, (bra, ket) in enumerate(zip(core, state, strict=True)):
        opened = np.einsum("eab,asc,pst,btd->epcd", envs, bra.conj(), _PAULIS, ket, optimize=True)
        closed = np.einsum("epcd,cd->ep", opened, right[k + 1])
        _, gain = _best_angles(closed[1:, 1:] / closed[0, 0])
        gains[:k, :, k] = gain.reshape(k, 3, 3)
        envs = np.concatenate([opened[:, 0], opened[0, 1:]]) / np.abs(opened[0, 0]).max()
    alike = np.argwhere(gains >= _TIE * gains.max()).tolist()
    first, first_letter, second, second_letter = min(alike, key=lambda place: place[2] - place[0])
    return (first, 1 + first_letter), (second, 1 + second_letter)


def _best_angles(ratios: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each ⟨core|P|state⟩/⟨core|state⟩, the best angle about P, and the ln F² that it gains."""
    turned = -1j * ratios
    angles = np.arctan2(2 * turned.real, 1 - np.abs(turned) ** 2)
    return angles, np.log(np.abs(np.cos(angles / 2) + np.sin(angles / 2) * turned) ** 2)


def _aligned(core: chain.Chain, state: chain.Chain) -> chain.Chain:
    """The core after one sweep that turns each site to the best overlap with a state."""
    right = _right_environments(core, state)
    env = np.ones((1, 1))
    out = []
    for k, (bra, ket) in enumerate(zip(core, state, strict=True)):
        half = np.tensordot(env, ket, 1)
        u, _, vh = np.linalg.svd(np.einsum("atc,asc->ts", half @ right[k + 1].T, bra.conj()))
        out.append(u @ vh @ bra)
        env = np.tensordot(out[-1].conj(), half, ([0, 1], [0, 1]))
        env /= np.abs(env).max()
    return out


def _right_environments(core: chain.Chain, state: chain.Chain) -> list[np.ndarray]:
    """For each bond, the overlap (core's bond, state's bond) of the sites after it, up to a factor."""
    envs = [np.ones((1, 1))]
    for bra, ket in zip(core[::-1], state[::-1], strict=True):
        env = np.tensordot(bra.conj() @ envs[0], ket, ([1, 2], [1, 2]))
        envs.insert(0, env / np.abs(env).max())
    return envs


def _whole(core: chain.Chain, state: chain.Chain) -> complex:
    """⟨core|state⟩."""
    env = np.ones((1, 1))
    for bra, ket in zip(core, state, strict=True):
        env = np.tensordot(bra.conj(), np.tensordot(env, ket, 1), ([0, 1], [0, 1]))
    return complex(env.item())


def _applied(state: chain.Chain, pair: ErrorString) -> chain.Chain:
    letters = dict(pair)
    return [_PAULIS[letters.get(site, 0)] @ tensor for site, tensor in enumerate(state)]


def _turned(state: chain.Chain, pairs: Sequence[ErrorString], angles: np.ndarray) -> chain.Chain:
    for pair, angle in zip(pairs, angles, strict=True):
        if angle:
            unchanged = [math.cos(angle / 2) * state[0], *state[1:]]
            first, *rest = _applied(state, pair)
            state, _ = chain.schmidt_form(
                chain.summed([unchanged, [-1j * math.sin(angle / 2) * first, *rest]])
            )
    return state
