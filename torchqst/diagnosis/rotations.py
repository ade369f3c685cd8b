"""Coherent errors of two qubits, found by comparing a fitted pure state with the target."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from torchqst import tuning
from torchqst.models import chain
from torchqst.models.unitary_errors import QUBIT_LETTERS, ErrorString, unitary_errors

_MOST = 4  # Each doubles the bonds between its sites.
_ROUNDS = 6  # Of turning all single sites, and then every pair.
_TIE = 0.97  # Pairs that gain this share of the best act alike, and the nearest of them is named.

_PAULIS = unitary_errors(2)


@dataclass(frozen=True)
class Rotation:
    """A coherent error exp(−i·angle·P/2).

    Attributes:
        axis: P, as one letter for each of the `qubits`.
        error: The standard error of the angle, in radians.
        after: The number of the gate that it follows, or None if it acts on the finished state.
    """

    qubits: tuple[int, ...]
    axis: str
    angle: float
    error: float
    after: int | None = None

    def on_sites(self, sites: Sequence[int]) -> "Rotation":
        """With the qubit at each place of the chain given the number `sites[place]`."""
        qubits, axis = renumbered(self.qubits, self.axis, sites)
        return replace(self, qubits=qubits, axis=axis)

    def __str__(self) -> str:
        where = " and ".join(map(str, self.qubits))
        noun = "site" if len(self.qubits) == 1 else "sites"
        return f"a {self.axis} rotation of {self.angle:.3f} ± {self.error:.3f} rad on {noun} {where}"


def renumbered(places: Sequence[int], letters: str, sites: Sequence[int]) -> tuple[tuple[int, ...], str]:
    """A letter for each of some places along the chain, as the sites there in rising order with theirs."""
    by_site = dict(sorted(zip((sites[place] for place in places), letters, strict=True)))
    return tuple(by_site), "".join(by_site.values())


def pair_rotations(
    core: chain.Chain, refits: Sequence[chain.Chain], target: chain.Chain, noise: float
) -> list[Rotation]:
    """The rotations of two qubits that stand out, with the sites numbered along the chain.

    Args:
        refits: The core as fitted without each fold of the shots.
        noise: The −ln F² by which shot noise moves the core in one direction.
    """
    pairs: list[ErrorString] = []
    angles, aligned = _fitted(core, target, pairs, np.empty(0))
    while len(pairs) < _MOST:
        pair, gain = _best_pair(aligned, _turned(target, pairs, angles))
        if pair in pairs or gain < tuning.ROTATION_ERRORS**2 * noise:
            break
        pairs.append(pair)
        angles, aligned = _fitted(core, target, pairs, np.append(angles, 0.0))
    if not pairs:
        return []
    scattered = np.array([_fitted(refit, target, pairs, angles)[0] for refit in refits])
    errors = np.sqrt((len(refits) - 1) * scattered.var(0))
    rotations = []
    for pair, angle, error in zip(pairs, angles.tolist(), errors.tolist(), strict=True):
        if abs(angle) > tuning.BLAME_ERRORS * error:
            sites, letters = zip(*pair, strict=True)
            rotations.append(
                Rotation(sites, "".join(QUBIT_LETTERS[letter] for letter in letters), angle, error)
            )
    return rotations


def without_site_rotations(core: chain.Chain, target: chain.Chain) -> chain.Chain:
    """The core after each site was turned to bring it nearest to the target."""
    return _fitted(core, target, [], np.empty(0))[1]


def _fitted(
    core: chain.Chain, target: chain.Chain, pairs: Sequence[ErrorString], start: np.ndarray
) -> tuple[np.ndarray, chain.Chain]:
    """The best angles (pairs,) on the target, and the core with its single sites turned back to that."""
    angles = start.copy()
    for _ in range(_ROUNDS):
        core = _aligned(core, _turned(target, pairs, angles))
        for k, pair in enumerate(pairs):
            rest = _turned(target, pairs, angles * (np.arange(len(pairs)) != k))
            with_pair = _whole(core, _applied(rest, pair)) / _whole(core, rest)
            angles[k], _ = _best_angles(np.array(with_pair))
    return angles, core


def _best_pair(core: chain.Chain, state: chain.Chain) -> tuple[ErrorString, float]:
    """The Pauli operator on two sites whose rotation brings a state nearest to the core, and its ln F²."""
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
    return ((first, 1 + first_letter), (second, 1 + second_letter)), float(gains.max())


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
