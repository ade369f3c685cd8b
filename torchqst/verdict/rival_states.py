"""Searches for other states that explain the shots as well as the fitted one."""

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
from torchqst.training.sifting import unentangled_blocks
from torchqst.training.tangent import Objective, TangentSpace

_FIRST_NATS = 10  # A walk starts this near, where the likelihood is smooth.
_GROWTH = 6  # Of the distance in each stage.
_STAGES = 8  # Enough to get to any distance, for up to a million shots.
_OVERSHOOT = 1.5  # The last stage aims beyond its goal, since the likelihood holds the state back.
_MOST_STRETCH = 3.0  # Of the coordinates, in the guess with which a stage starts.
_FIRST_PRECISION = 0.02  # The first stage stops at gains of this share of one coordinate's distance...
_LATER_PRECISION = 1e-3  # ...and later ones at this share of the loss...
_LEAST_NATS = 0.1  # ...which is taken to be at least this.
_FIRST_PASSES = 14  # And one more for each doubling of the coordinates.
_LATER_PASSES = 40
_HOPELESS_LOSS = 10  # A walk ends at this multiple of `AS_WELL`...
_HOPELESS_FORECAST = 20  # ...or once a firm valley is bound to lose this multiple when far.
_TINY_DISTANCE = 1e-18  # Stands in for 0, which has no direction.
_TINY_FIDELITY = 1e-150  # Stands in for 0, which has no logarithm.
_SOFT = 0.2  # Below this stiffness, refits crawl along a valley unless they are told of it.
_FIRM = 0.03  # Above this, a valley can be taken to stay a parabola.
# Nats offered for each unit of −ln F² towards a target, and of F² away from it: up to twice `AS_WELL`.
_TILTS = ((1.0, 0.0), (0.1, 0.0), (0.0, 12.0))
_TILTED_START = 0.01  # A tilted search starts at this distance, since the fit itself may have no slope.
_TILTED_NATS = 1e-5  # It stops at smaller gains...
_TILTED_PASSES = 100  # ...or after so many passes.


@dataclass(frozen=True)
class Rival:
    """Another state beside the fit.

    Attributes:
        distance: Its −ln F² from the fit.
        separation: The same in the Hilbert–Schmidt fidelity, in which shot noise falls as 1/shots for every
            kind of state. A mixture's `distance` from a pure fit falls only as 1/√shots.
        loss: The nats by which it is less likely.
    """

    ansatz: Ansatz
    distance: float
    separation: float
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
    total = space.shots.total
    nll = space.nll(space.shots.counts)
    origin = np.zeros(space.size)
    base, slope = nll(origin)
    home, _ = space.network(origin, white=False)
    noisy_home, _ = space.network(origin)

    def held_at(radius: float) -> Objective:
        def objective(x: np.ndarray) -> tuple[float, np.ndarray]:
            value, gradient = nll(x)
            distance, away = space.separation(x, home)
            length = math.sqrt(max(distance, _TINY_DISTANCE))
            # What slope the fit has left would pull every search the same way.
            value += (length - radius) ** 2 - slope @ x
            return value, gradient - slope + (1 - radius / length) * away

        return objective

    def distance_at(x: np.ndarray) -> float:
        distance, _ = space.separation(x, home)
        return max(distance, _TINY_DISTANCE)

    wanted = min(far / 4, _FIRST_NATS / total)
    x = rng.standard_normal(space.size)
    x *= math.sqrt(wanted / (x @ x))
    reached = distance_at(x)
    states: list[Rival] = []
    known: list[Pair] = []
    stiffness = 1.0
    for stage in range(_STAGES):
        progress("looking for rival states")
        x *= min(_MOST_STRETCH, math.sqrt(wanted / reached))
        if stage == 0:
            # A random start has one part in `size` along the valley, which must have time to grow.
            precision = _FIRST_PRECISION / space.size
            passes = _FIRST_PASSES + space.size.bit_length()
        else:
            precision = _LATER_PRECISION * max(stiffness, _LEAST_NATS / total / wanted)
            passes = _LATER_PASSES
        x, _ = minimise(held_at(math.sqrt(wanted)), x, wanted * precision, passes)

        value, gradient = nll(x)
        loss = (value - base) * total
        reached = distance_at(x)
        apart = reached
        if noisy_home.white:
            # White noise can hide a change of the rest, or make up for it. Then the state has hardly moved.
            noisy, _ = space.network(x)
            apart = min(reached, noisy.separation(noisy_home)[0])
        states.append(Rival(space.ansatz(x), distance=apart, separation=apart, loss=loss))

        stiffness = max(value - base - float(slope @ x), 0.0) / reached
        if stage == 0 and stiffness < _SOFT:
            # The true change of gradient also holds stiff directions, which would spoil the guess.
            curvature = max(x @ (gradient - slope), 2 * reached / total / far)
            known = [(x.copy(), x * curvature / (x @ x))]

        bound_to_lose = stiffness > _FIRM and stiffness * total * far > _HOPELESS_FORECAST * tuning.AS_WELL
        if reached >= far or bound_to_lose or loss > _HOPELESS_LOSS * tuning.AS_WELL:
            break
        wanted = min(_GROWTH * wanted, _OVERSHOOT * far)
    return Valley(states, stiffness, known)


def mirror_images(ansatz: Ansatz, design: Design) -> list[Ansatz]:
    """The state reflected in the plane of the settings, where these lie in one.

    For X and Z this is complex conjugation. It changes no probability, and no path leads to it. A block
    that is not entangled with the rest can be reflected alone.
    """
    planar = [block for block in unentangled_blocks(ansatz.core) if design.planar[block].all()]
    if not planar:
        return []
    spins = spin_operators(ansatz.dim)
    # Time reversal flips every axis, and a half turn about the normal restores the two in the plane.
    reversal = scipy.linalg.expm(-1j * math.pi * spins[1])
    core = list(ansatz.core)
    for block in planar:
        for k in block:
            half_turn = scipy.linalg.expm(-1j * math.pi * np.tensordot(design.normals[k], spins, 1))
            conjugate = core[k].conj().reshape(len(core[k]), ansatz.dim, -1)
            core[k] = (half_turn @ reversal @ conjugate).reshape(core[k].shape)
    return [replace(ansatz, core=core)]


def compare(space: TangentSpace, others: Sequence[Ansatz]) -> list[Rival]:
    """Other states' distances from the space's origin, and their losses."""
    shots = space.shots
    rivals = []
    with torch.no_grad():
        for other in others:
            ours, theirs = space.origin.model(), other.model()
            loss = shots.total * shots.mean((ours(shots) - theirs(shots)).numpy())
            fidelity = max(float(ours.fidelity(theirs)), _TINY_FIDELITY)
            distance = -2 * math.log(fidelity)
            separation = distance
            if space.origin.pure or other.pure:
                # That F² is Tr ρσ, which the Hilbert–Schmidt fidelity divides by the mean purity.
                separation += math.log(float(ours.purity() + theirs.purity()) / 2)
            rivals.append(Rival(other, distance, separation, loss))
    return rivals


def towards_and_away(space: TangentSpace, target: chain.Chain, rng: np.random.Generator) -> list[Ansatz]:
    """States that explain the shots as well as the fit and are nearest to a target, or furthest."""
    total = space.shots.total
    nll = space.nll(space.shots.counts)
    base, _ = nll(np.zeros(space.size))
    goal = Network.of(target, space.operators)

    def tilted(towards: float, away: float) -> Objective:
        def objective(x: np.ndarray) -> tuple[float, np.ndarray]:
            value, gradient = nll(x)
            distance, outward = space.separation(x, goal)
            fidelity_squared = math.exp(-max(distance, 0.0))
            value += (towards * distance + away * fidelity_squared) / total
            return value, gradient + (towards - away * fidelity_squared) / total * outward

        return objective

    found = []
    for towards, away in _TILTS:
        start = rng.standard_normal(space.size) * math.sqrt(_TILTED_START / space.size)
        x, _ = minimise(tilted(towards, away), start, _TILTED_NATS / total, _TILTED_PASSES)
        value, _ = nll(x)
        if (value - base) * total < tuning.AS_WELL:
            found.append(space.ansatz(x))
    return found
