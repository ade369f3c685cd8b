"""Mechanisms of noise drawn at random, each as strong as it takes to cost a drawn share of F²."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import scipy.linalg

from studies.drawn_chains import (
    LETTERS,
    PAULIS,
    Gate,
    normalised,
    operator_of,
    product,
    transfer_matrix,
)
from studies.drawn_states import State
from studies.drawn_truth import Branch, Channel, Mixture

CLEAN_SHARE = 0.08
SEPARABLE_SHARE = 0.04
# 1 − F² is log-uniform between these ends in most draws, and uniform in the rest, so that low F² occurs too.
LEAST_LOSS = 0.005
MOST_LOSS = 0.7
UNIFORM_LOSS_SHARE = 0.2
# The farthest reach of a coherent error on two sites, which makes each bond on its way four times as large.
MOST_REACH = 11
# Collective noise takes this many angles, or pairs of opposite rotations.
COLLECTIVE_ANGLES = 7
COLLECTIVE_PAIRS = 4
SCALING_STEPS = 3
Z_AXIS = np.array([0.0, 0.0, 1.0])


@dataclass(frozen=True)
class Mechanism:
    """A channel for each strength up to `most`. The strength is a rate, or the square of an angle."""

    text: str
    channel: Callable[[float], Channel]
    most: float
    is_angle: bool = False


class Noise(NamedTuple):
    """A mechanism at its strength. `kind` is the name of the function that drew it."""

    kind: str
    text: str
    channel: Channel


def pauli_string(rng: np.random.Generator, state: State) -> Mechanism:
    """Light strings are likelier than heavy ones, and half of them lie on neighbours."""
    weight = int(log_uniform(rng, 1, state.sites + 1))
    if rng.random() < 0.5:
        sites = rng.integers(state.sites - weight + 1) + np.arange(weight)
    else:
        sites = np.sort(rng.choice(state.sites, weight, replace=False))
    string = {int(site): int(rng.integers(1, 4)) for site in sites}
    gates = [Gate((site,), transfer_matrix(PAULIS[letter])) for site, letter in string.items()]
    text = " ".join(f"{LETTERS[letter]}{site}" for site, letter in string.items())
    return Mechanism(f"the string {text}", lambda rate: [Branch(1 - rate), Branch(rate, gates)], 0.7)


def flips(rng: np.random.Generator, state: State) -> Mechanism:
    """Dephasing about one axis, on each site by itself."""
    name, axis = _axis(rng)
    where, sites = _some_sites(rng, state.sites)
    return Mechanism(f"flips about {name} on {where}", lambda rate: _on_each(sites, _flip(axis, rate)), 0.5)


def decay(rng: np.random.Generator, state: State) -> Mechanism:
    where, sites = _some_sites(rng, state.sites)

    def channel(rate: float) -> Channel:
        stays = np.diag([1, math.sqrt(1 - rate)])
        falls = np.array([[0, math.sqrt(rate)], [0, 0]])
        return _on_each(sites, transfer_matrix(stays, falls))

    return Mechanism(f"decay on {where}", channel, 0.9)


def coherent_site(rng: np.random.Generator, state: State) -> Mechanism:
    name, axis = _axis(rng)
    where, sites = _some_sites(rng, state.sites)

    def channel(square: float) -> Channel:
        return _on_each(sites, _rotation(_spin(axis), math.sqrt(square)))

    return Mechanism(f"a rotation about {name} on {where}", channel, 4.0, is_angle=True)


def coherent_pair(rng: np.random.Generator, state: State) -> Mechanism:
    reach = 1 if rng.random() < 0.5 else int(rng.integers(2, min(state.sites - 1, MOST_REACH) + 1))
    first = int(rng.integers(state.sites - reach))
    first_name, first_axis = _axis(rng)
    last_name, last_axis = _axis(rng)
    generator = np.kron(_spin(first_axis), _spin(last_axis))

    def channel(square: float) -> Channel:
        return [Branch(1.0, [Gate((first, first + reach), _rotation(generator, math.sqrt(square)))])]

    text = f"a coupling of {first_name} on site {first} to {last_name} on site {first + reach}"
    return Mechanism(text, channel, 4.0, is_angle=True)


def collective(rng: np.random.Generator, state: State) -> Mechanism:
    """All sites turn alike, by an angle that changes from shot to shot."""
    if rng.random() < 0.6:
        name, axis = _axis(rng)
        text = f"collective dephasing about {name}"
        angles, weights = np.polynomial.hermite_e.hermegauss(COLLECTIVE_ANGLES)
        turns = np.outer(angles, axis)
    else:
        text = "a random global rotation"
        drawn = rng.standard_normal((COLLECTIVE_PAIRS, 3)) / math.sqrt(3)
        turns = np.concatenate([drawn, -drawn])
        weights = np.ones(len(turns))

    def channel(variance: float) -> Channel:
        branches = []
        for turn, probability in zip(turns, weights / weights.sum(), strict=True):
            matrix = _rotation(_spin(turn), math.sqrt(variance))
            branches.append(Branch(probability, [Gate((site,), matrix) for site in range(state.sites)]))
        return branches

    return Mechanism(text, channel, 1.0, is_angle=True)


def other_state(rng: np.random.Generator, state: State) -> Mechanism:
    name = str(rng.choice(["|0…0⟩", "a random product state", "a random entangled state"]))
    if name == "|0…0⟩":
        ket = product([[1.0, 0.0]] * state.sites)
    else:
        bond = 1 if name == "a random product state" else int(rng.integers(2, 5))
        shapes = [(left, 2, right) for left, right in pairwise([1, *[bond] * (state.sites - 1), 1])]
        ket = normalised([rng.standard_normal(shape) + 1j * rng.standard_normal(shape) for shape in shapes])
    other = operator_of(ket)
    return Mechanism(f"{name} mixed in", lambda rate: [Branch(1 - rate), Branch(rate, (), other)], 0.7)


def white(rng: np.random.Generator, state: State) -> Mechanism:
    identity = product([[1.0, 0.0, 0.0, 0.0]] * state.sites)
    return Mechanism("white noise", lambda rate: [Branch(1 - rate), Branch(rate, (), identity)], 0.8)


def gate_noise(rng: np.random.Generator, state: State) -> Mechanism:
    """Even depolarising of pairs. It runs the circuit anew, and so must come before any other noise."""
    if state.circuit:
        text = "depolarising after each two-qubit gate"
        start = product([[1.0, 0.0, 0.0, 1.0]] * state.sites)
        ideal = [Gate(gate.sites, transfer_matrix(gate.matrix)) for gate in state.circuit]
    else:
        text = "depolarising of each neighbouring pair"
        start = None
        ideal = [Gate(pair, np.eye(16)) for pair in pairwise(range(state.sites))]

    def channel(rate: float) -> Channel:
        shrink = np.diag([1.0] + [1 - rate] * 15)
        gates = [Gate(gate.sites, shrink @ gate.matrix) if len(gate.sites) == 2 else gate for gate in ideal]
        return [Branch(1.0, gates, start)]

    return Mechanism(text, channel, 0.6)


MECHANISMS = (
    pauli_string,
    flips,
    decay,
    coherent_site,
    coherent_pair,
    collective,
    other_state,
    white,
    gate_noise,
)


def draw_noise(rng: np.random.Generator, state: State) -> list[Noise]:
    """No noise, or one to three mechanisms with the one that is meant to cost most first."""
    lot = rng.random()
    if lot < CLEAN_SHARE:
        return []
    if lot < CLEAN_SHARE + SEPARABLE_SHARE:
        return [separating(rng, state)]
    if rng.random() < UNIFORM_LOSS_SHARE:
        loss = rng.uniform(LEAST_LOSS, MOST_LOSS)
    else:
        loss = log_uniform(rng, LEAST_LOSS, MOST_LOSS)
    count = rng.choice([1, 2, 3], p=[0.5, 0.3, 0.2])
    shares = np.sort(rng.dirichlet(np.ones(count)))[::-1]
    ideal = Mixture.of(operator_of(state.ket))
    noises = []
    for index, share in zip(rng.choice(len(MECHANISMS), count, replace=False), shares, strict=True):
        mechanism = MECHANISMS[index](rng, state)
        strength = _strength(mechanism, ideal, -share * math.log(1 - loss))
        amount = f"{math.sqrt(strength):.3g} rad" if mechanism.is_angle else f"rate {strength:.3g}"
        noises.append(
            Noise(MECHANISMS[index].__name__, f"{mechanism.text} ({amount})", mechanism.channel(strength))
        )
    return noises


def separating(rng: np.random.Generator, state: State) -> Noise:
    """A fully dephased site is entangled with no other. Only GHZ keeps much F² if all its sites are."""
    if state.name == "GHZ" and rng.random() < 0.5:
        return Noise(
            "separable", "full dephasing of all sites", _on_each(range(state.sites), _flip(Z_AXIS, 0.5))
        )
    name, axis = _axis(rng)
    site = int(rng.integers(state.sites))
    return Noise(
        "separable", f"full dephasing about {name} on site {site}", _on_each([site], _flip(axis, 0.5))
    )


def in_order(noises: list[Noise]) -> list[Channel]:
    """The channels in the order in which they act."""
    early = [noise.channel for noise in noises if noise.kind == "gate_noise"]
    return early + [noise.channel for noise in noises if noise.kind != "gate_noise"]


def _strength(mechanism: Mechanism, ideal: Mixture, wanted: float) -> float:
    """About the strength at which −ln F² is `wanted`, or the greatest if the state hardly feels it."""
    strength = min(mechanism.most, wanted / len(ideal.parts[0][1]))
    for _ in range(SCALING_STEPS):
        cost = -math.log(ideal.overlap(ideal.after(mechanism.channel(strength))))
        if cost * mechanism.most <= wanted * strength / 2:
            return mechanism.most
        strength = min(mechanism.most, strength * wanted / cost)
    return strength


def log_uniform(rng: np.random.Generator, low: float, high: float) -> float:
    return low * (high / low) ** rng.random()


def _axis(rng: np.random.Generator) -> tuple[str, np.ndarray]:
    """A name and a unit vector (3,). Z is the likeliest, as on devices."""
    name = str(rng.choice(["X", "Y", "Z", "any"], p=[0.2, 0.1, 0.4, 0.3]))
    if name != "any":
        return name, np.eye(3)["XYZ".index(name)]
    axis = rng.standard_normal(3)
    axis /= np.linalg.norm(axis)
    return "({:.2f}, {:.2f}, {:.2f})".format(*axis), axis


def _some_sites(rng: np.random.Generator, sites: int) -> tuple[str, list[int]]:
    """One site, some or all, in words and as a list."""
    count = rng.choice([1, rng.integers(2, sites), sites])
    chosen = sorted(rng.choice(sites, count, replace=False).tolist())
    return "all sites" if count == sites else f"sites {chosen}", chosen


def _on_each(sites: range | list[int], matrix: np.ndarray) -> Channel:
    return [Branch(1.0, [Gate((site,), matrix) for site in sites])]


def _spin(axis: np.ndarray) -> np.ndarray:
    return np.tensordot(axis, PAULIS[1:], 1)


def _flip(axis: np.ndarray, rate: float) -> np.ndarray:
    return (1 - rate) * np.eye(4) + rate * transfer_matrix(_spin(axis))


def _rotation(generator: np.ndarray, angle: float) -> np.ndarray:
    return transfer_matrix(scipy.linalg.expm(-0.5j * angle * generator))
