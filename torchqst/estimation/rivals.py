"""Searches for other states that explain the shots as well as the fitted one."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg

from torchqst.estimation.design import Design
from torchqst.models import chain
from torchqst.models.rotations import spin_operators
from torchqst.training.ansatz import Ansatz
from torchqst.training.chart import Chart, Objective
from torchqst.training.descent import Pair, minimise
from torchqst.training.schedule import Progress

# A state within this many nats of the fit explains the shots as well: the odds are under 400 to 1.
AS_WELL = 6.0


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


def walk_valley(chart: Chart, far: float, rng: np.random.Generator, progress: Progress) -> Valley:
    """Hold the state at a distance from the fit, and let the likelihood choose the direction.

    The distance starts small, where the likelihood is smooth, and grows while `far` may be in reach.
    """
    total, nll, origin = chart.records.total, chart.nll(chart.records.counts), np.zeros(chart.size)
    base, slope = nll(origin)
    home = chart.point(origin)

    def held_at(radius: float) -> Objective:
        def objective(x: np.ndarray) -> tuple[float, np.ndarray]:
            value, gradient = nll(x)
            distance, away = chart.separation(x, home)
            reached = math.sqrt(max(distance, 1e-18))
            # What slope the fit has left would pull every search the same way.
            value += (reached - radius) ** 2 - slope @ x
            return value, gradient - slope + (1 - radius / reached) * away

        return objective

    distance, x = min(far / 4, 10 / total), rng.standard_normal(chart.size)
    x *= math.sqrt(distance / (x @ x))
    states: list[Rival] = []
    reached, known, stiffness = chart.separation(x, home)[0], [], 1.0
    while len(states) < 8:
        progress("looking for rival states")
        x *= min(3.0, math.sqrt(distance / max(reached, 1e-18)))
        # A random start has one part in `size` along the valley, which must have time to grow.
        tolerance = distance * (
            0.02 / chart.size if not states else 1e-3 * max(stiffness, 0.1 / total / distance)
        )
        x, _ = minimise(
            held_at(math.sqrt(distance)), x, tolerance, 40 if states else 14 + chart.size.bit_length()
        )
        value, gradient = nll(x)
        reached = max(chart.separation(x, home)[0], 1e-18)
        # White noise can hide a change of the rest, or make up for it, and then the state has hardly moved.
        apart = min(reached, -chart.log_closeness([home, chart.point(x)])[0, 1]) if home.noise else reached
        states.append(Rival(chart.ansatz(x), apart, (value - base) * total))
        stiffness = max(value - base - float(slope @ x), 0.0) / reached
        if len(states) == 1 and stiffness < 0.2:
            # The true change of gradient also holds stiff directions, which would spoil the guess.
            known = [(x.copy(), x * max(x @ (gradient - slope), 2 * reached / total / far) / (x @ x))]
        if (
            reached >= far
            or (stiffness * total * far > 20 * AS_WELL and stiffness > 0.03)
            or states[-1].loss > 10 * AS_WELL
        ):
            break
        distance = min(6 * distance, 1.5 * far)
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


def compare(chart: Chart, others: Sequence[Ansatz]) -> list[Rival]:
    """Other states' distances from the chart's origin, and their losses."""
    records, rivals = chart.records, []
    for other in others:
        theirs = Chart(other, records)
        logs = chart.log_probabilities(np.zeros(chart.size)) - theirs.log_probabilities(np.zeros(theirs.size))
        closeness = float(chart.origin.model().fidelity(other.model()).detach()) ** 2
        rivals.append(Rival(other, -math.log(max(closeness, 1e-300)), float(records.counts @ logs)))
    return rivals


def towards_and_away(chart: Chart, target: chain.Chain, rng: np.random.Generator) -> list[Ansatz]:
    """States that explain the shots as well as the fit and are nearest to a target, or furthest."""
    total, nll = chart.records.total, chart.nll(chart.records.counts)
    goal, base, found = chart.embed(target), nll(np.zeros(chart.size))[0], []
    # Nats offered per unit of −ln F² towards the target, and per unit of F² away from it.
    for towards, away in ((1.0, 0.0), (0.1, 0.0), (0.0, 12.0)):

        def tilted(x: np.ndarray, towards: float = towards, away: float = away) -> tuple[float, np.ndarray]:
            (value, gradient), (distance, outward) = nll(x), chart.separation(x, goal)
            square = math.exp(-max(distance, 0.0))
            value += (towards * distance + away * square) / total
            return value, gradient + (towards - away * square) / total * outward

        start = rng.standard_normal(chart.size) * math.sqrt(0.01 / chart.size)
        x, _ = minimise(tilted, start, 1e-5 / total, 100)
        if (nll(x)[0] - base) * total < AS_WELL:
            found.append(chart.ansatz(x))
    return found
