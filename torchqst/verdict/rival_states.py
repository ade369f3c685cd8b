"""Searches for other states that explain the shots as well as the fitted one."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg
import torch

from torchqst import tuning
from torchqst.measurement.design import Design
from torchqst.models import chain
from torchqst.models.network import Network
from torchqst.models.rotations import spin_operators
from torchqst.training.ansatz import Ansatz
from torchqst.training.lbfgs import Pair, minimise
from torchqst.training.schedule import Progress
from torchqst.training.tangent import Objective, TangentSpace

_FIRST_NATS = 10  # A walk starts this near, where the likelihood is smooth.
_GROWTH, _STAGES = 6, 8  # Enough to get from there to any distance, for up to a million shots.
_SOFT = 0.2  # Below this stiffness, refits crawl along a valley unless they are told of it.
_FIRM = 0.03  # Above this, a valley can be taken to stay a parabola.
# Nats offered for each unit of −ln F² towards a target, and of F² away from it: up to twice `AS_WELL`.
_TILTS = ((1.0, 0.0), (0.1, 0.0), (0.0, 12.0))


@dataclass(frozen=True)
class Rival:
    """Another state, its distance −ln F² from the fit, and the nats by which it is less likely."""

    ansatz: Ansatz
    distance: float
    loss: float


@dataclass(frozen=True)
class Valley:
    """The direction in which the likelihood is flattest.

    Attributes:
        states: The likeliest states found at growing distances along it.
        stiffness: Its nats per shot and unit of distance; random bases give about 1 in most directions.
        known: Its curvature, to guide refits that would otherwise crawl along it.
    """

    states: list[Rival]
    stiffness: float
    known: list[Pair]


def walk_valley(space: TangentSpace, far: float, rng: np.random.Generator, progress: Progress) -> Valley:
    """Hold the state at a distance from the fit, and let the likelihood choose the direction.

    The distance starts small, where the likelihood is smooth, and grows while `far` may be in reach.
    """
    total, nll, origin = space.shots.total, space.nll(space.shots.counts), np.zeros(space.size)
    base, slope = nll(origin)
    home, noisy_home = (space.network(origin, white)[0] for white in (False, True))

    def held_at(radius: float) -> Objective:
        def objective(x: np.ndarray) -> tuple[float, np.ndarray]:
            value, gradient = nll(x)
            distance, away = space.separation(x, home)
            reached = math.sqrt(max(distance, 1e-18))
            # What slope the fit has left would pull every search the same way.
            value += (reached - radius) ** 2 - slope @ x
            return value, gradient - slope + (1 - radius / reached) * away

        return objective

    distance, x = min(far / 4, _FIRST_NATS / total), rng.standard_normal(space.size)
    x *= math.sqrt(distance / (x @ x))
    states: list[Rival] = []
    reached, known, stiffness = space.separation(x, home)[0], [], 1.0
    while len(states) < _STAGES:
        progress("looking for rival states")
        x *= min(3.0, math.sqrt(distance / max(reached, 1e-18)))
        # A random start has one part in `size` along the valley, which must have time to grow.
        tolerance = distance * (
            0.02 / space.size if not states else 1e-3 * max(stiffness, 0.1 / total / distance)
        )
        x, _ = minimise(
            held_at(math.sqrt(distance)), x, tolerance, 40 if states else 14 + space.size.bit_length()
        )
        value, gradient = nll(x)
        reached = max(space.separation(x, home)[0], 1e-18)
        # White noise can hide a change of the rest, or make up for it, and then the state has hardly moved.
        apart = min(reached, space.network(x)[0].separation(noisy_home)[0]) if noisy_home.white else reached
        states.append(Rival(space.ansatz(x), apart, (value - base) * total))
        stiffness = max(value - base - float(slope @ x), 0.0) / reached
        if len(states) == 1 and stiffness < _SOFT:
            # The true change of gradient also holds stiff directions, which would spoil the guess.
            known = [(x.copy(), x * max(x @ (gradient - slope), 2 * reached / total / far) / (x @ x))]
        if (
            reached >= far
            or (stiffness * total * far > 20 * tuning.AS_WELL and stiffness > _FIRM)
            or states[-1].loss > 10 * tuning.AS_WELL
        ):
            break
        distance = min(_GROWTH * distance, 1.5 * far)
    return Valley(states, stiffness, known)


def mirror_images(ansatz: Ansatz, design: Design) -> list[Ansatz]:
    """The state reflected in the plane of the settings, where these lie in one.

    For X and Z this is complex conjugation. It changes no probability, and no path leads to it. A block
    that is not entangled with the rest can be reflected alone.
    """
    spins, dim = spin_operators(ansatz.dim), ansatz.dim
    reversal = scipy.linalg.expm(-1j * math.pi * spins[1])
    cuts = [0, *(k + 1 for k, bond in enumerate(chain.bonds(ansatz.core)) if bond == 1), len(ansatz.core)]
    core = list(ansatz.core)
    for start, stop in itertools.pairwise(cuts):
        if design.planar[start:stop].all():
            for k in range(start, stop):
                turn = scipy.linalg.expm(-1j * math.pi * np.tensordot(design.normals[k], spins, 1)) @ reversal
                core[k] = (turn @ core[k].conj().reshape(len(core[k]), dim, -1)).reshape(core[k].shape)
    return (
        [replace(ansatz, core=core)]
        if any(a is not b for a, b in zip(core, ansatz.core, strict=True))
        else []
    )


def compare(space: TangentSpace, others: Sequence[Ansatz]) -> list[Rival]:
    """Other states' distances from the space's origin, and their losses."""
    shots, rivals = space.shots, []
    with torch.no_grad():
        for other in others:
            ours, theirs = space.origin.model(), other.model()
            loss = shots.total * shots.mean((ours(shots) - theirs(shots)).numpy())
            rivals.append(Rival(other, -2 * math.log(max(float(ours.fidelity(theirs)), 1e-150)), loss))
    return rivals


def towards_and_away(space: TangentSpace, target: chain.Chain, rng: np.random.Generator) -> list[Ansatz]:
    """States that explain the shots as well as the fit and are nearest to a target, or furthest."""
    total, nll = space.shots.total, space.nll(space.shots.counts)
    goal, base, found = Network.of(target, space.operators), nll(np.zeros(space.size))[0], []
    for towards, away in _TILTS:

        def tilted(x: np.ndarray, towards: float = towards, away: float = away) -> tuple[float, np.ndarray]:
            (value, gradient), (distance, outward) = nll(x), space.separation(x, goal)
            square = math.exp(-max(distance, 0.0))
            value += (towards * distance + away * square) / total
            return value, gradient + (towards - away * square) / total * outward

        start = rng.standard_normal(space.size) * math.sqrt(0.01 / space.size)
        x, _ = minimise(tilted, start, 1e-5 / total, 100)
        if (nll(x)[0] - base) * total < tuning.AS_WELL:
            found.append(space.ansatz(x))
    return found
