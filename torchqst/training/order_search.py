"""The search for a pure state together with the order of its sites along the chain.

The given order is tried first, so data that is in a good order pays nothing. If a first look leaves sites
unexplained, the links between the sites suggest another. The fitted state then shows which sites are still
a few places off.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import TypeVar

import numpy as np

from torchqst import tuning
from torchqst.measurement.shots import Shots
from torchqst.models import chain, graphs
from torchqst.models.observables import Observables
from torchqst.models.order import Order, check_order, listed
from torchqst.models.process import doubled
from torchqst.training.ansatz import Ansatz
from torchqst.training.capabilities import Feature
from torchqst.training.lbfgs import Fit, polish
from torchqst.training.links import Link, faint_links, find_links, leaves_sites_unexplained, missed, strong
from torchqst.training.problem import MissedLinks, Options, Problem
from torchqst.training.pure_search import Look, first_look, search
from torchqst.training.schedule import ROUGH_PASSES, SEARCH_BOND
from torchqst.training.sifting import rejoin, sift
from torchqst.training.truncation import prune

LEAST_SITES = 4  # With fewer, every order has the same bonds.
_GATE_BITS = 2.0  # What a coupling counts for in a process: one entangling gate.
_HINTED = 0.2  # The bits that a coupling counts for by itself. Those that the shots show count far more.
_BETTER = 0.8  # Another order is tried if it should take at most this share of the given one's cost.
_SIFTS = 8  # Rounds of moving sites and fitting again.
# A fit in a wrong order lacks weak Schmidt vectors, and what it lacks looks like entanglement in the right
# one. So sites are also moved as if the shots were this many times fewer.
_BOLDNESS = (1, 8, 32)

_Problem = TypeVar("_Problem", bound=Problem)


def first_order(shots: Shots, options: Options) -> Order:
    """The order that a fit starts in. That of a process follows from the coupling alone, and stays."""
    order = None if isinstance(options.order, str) else check_order(options.order, shots.sites)
    if shots.preparations is None:
        return order
    coupling = options.coupling or shots.coupling
    if options.order == "auto" and coupling:
        order = _better_order(dict.fromkeys(coupling, _GATE_BITS), None, shots.sites, options.seed)
    return doubled(order)


def search_in_order(
    prepare: Callable[[Order], _Problem], order: Order, start: chain.Chain | None, fresh: bool | None
) -> tuple[_Problem, list[Fit]]:
    """The problem in whichever order does best, and its pure fits from `search`, best first.

    `prepare` gives the problem in any order, and `start` has its sites in `order`. By default only designed
    settings get a `fresh` search beside their start, since they need its ends as rivals.
    """
    problem = prepare(order)
    if fresh is None:
        fresh = not problem.design.random
    searchable = problem.schedule.shots.sites >= LEAST_SITES and problem.capabilities.has(
        Feature.ORDER_SEARCH
    )
    if not searchable or (start is not None and not fresh):
        return problem, search(problem, start, fresh)

    look = first_look(problem)
    movable = problem.options.order == "auto"
    links = _links_if_needed(problem, look.fit.ansatz)
    if links is not None:
        problem = replace(problem, links=links)
        if movable and (other := _in_a_better_order(prepare, problem, look)):
            problem, look = other
            start = None
        bond = _needed(problem, look.fit.ansatz)
        if bond > tuning.WIDEST_FIT:
            return replace(problem, beyond=_missed(problem, bond)), [_product_state(problem, look.fit)]
        if bond > SEARCH_BOND:
            problem = replace(problem, schedule=replace(problem.schedule, start_bond=bond))
            look = first_look(problem)
    fits = search(problem, start, True, look)
    return _sifted(prepare, problem, fits) if movable else (problem, fits)


def missed_links(problem: Problem, ansatz: Ansatz) -> MissedLinks | None:
    """The strong links that a model lacks, if it does."""
    bond = _needed(problem, ansatz)
    return _missed(problem, bond) if bond else None


def _links_if_needed(problem: Problem, ansatz: Ansatz) -> list[Link] | None:
    """The links between the sites, or None if a first fit gives no sign that it is in a wrong order."""
    sharp = problem.sharpened()
    if sharp.noise(ansatz).evidence <= tuning.NOISE_EVIDENCE:
        return None
    unexplained = leaves_sites_unexplained(ansatz, sharp.schedule.shots)
    if not unexplained and max(chain.bonds(ansatz.core)) < SEARCH_BOND:
        return None
    problem.schedule.progress("looking for links between the sites")
    if not problem.capabilities.has(Feature.PLAIN_MEANS):
        return []
    return find_links(problem.schedule.shots, problem.coupling, problem.order, unexplained)


def _in_a_better_order(
    prepare: Callable[[Order], _Problem], problem: _Problem, look: Look
) -> tuple[_Problem, Look] | None:
    """The problem in the order that its links suggest, if a first look at that does better."""
    order = _rearranged(problem)
    if order == problem.order:
        return None
    rival = replace(prepare(order), links=problem.links)
    second = first_look(rival)
    if problem.schedule.gain(second.fit, look.fit) > 0:
        return rival, second
    # Where both looks miss links, neither is near its end and the likelihood tells little.
    narrower = _needed(problem, look.fit.ansatz) > max(_needed(rival, second.fit.ansatz), SEARCH_BOND)
    return (rival, second) if narrower else None


def _bits(found: Sequence[Link]) -> dict[tuple[int, ...], float]:
    return {link.sites: link.bits for link in found}


def _rearranged(problem: Problem) -> Order:
    """The order that the links and the coupling suggest, or the present one if that is nearly as good."""
    bits = _bits(problem.links or ())
    bits |= {edge: bits.get(edge, 0) + _HINTED for edge in problem.coupling}
    return _better_order(bits, problem.order, problem.schedule.shots.sites, problem.options.seed)


def _better_order(bits: graphs.Links, present: Order, sites: int, seed: int) -> Order:
    order = graphs.arrange(bits, sites, np.random.default_rng(seed))
    return order if graphs.cost(bits, order, sites) < _BETTER * graphs.cost(bits, present, sites) else present


def _needed(problem: Problem, ansatz: Ansatz) -> int:
    """About the bond that the links call for, if the fit lacks strong ones; and else 0."""
    bonding = strong(problem.links or ())
    if not bonding:
        return 0
    state = Observables(ansatz.purification(), ansatz.white_noise, problem.order)
    if not missed(bonding, state):
        return 0
    across = graphs.bits_across(_bits(bonding), problem.order, state.sites).max()
    return 2 ** int(np.clip(round(across / 2), 1, state.sites // 2 * math.log2(state.dim)))


def _missed(problem: Problem, bond: int) -> MissedLinks:
    shots = problem.schedule.shots
    bonds = chain.feasible([bond] * (shots.sites - 1), shots.dim)
    parameters = (shots.dim - 1) * sum(size**2 for size in bonds)
    return MissedLinks(bond, parameters, problem.options.order != "auto", bool(problem.coupling))


def _product_state(problem: Problem, first: Fit) -> Fit:
    """A fit that takes no time, for a state that no chain will hold."""
    shots = problem.schedule.shots
    core, _ = chain.schmidt_form(first.ansatz.core, [1] * shots.sites)
    return polish(Ansatz(core), shots, limit=ROUGH_PASSES)


def _sifted(
    prepare: Callable[[Order], _Problem], problem: _Problem, fits: list[Fit]
) -> tuple[_Problem, list[Fit]]:
    """Go from one order to the next for as long as a refit in it is the better fit."""
    tried = {problem.order}
    for _ in range(_SIFTS):
        for places, core in _proposals(problem, fits[0].ansatz):
            order = check_order(listed(problem.order, len(core))[places], len(core))
            if order in tried:
                continue
            tried.add(order)
            rival = replace(prepare(order), links=problem.links)
            refits = search(rival, core, not rival.design.random)
            if problem.schedule.gain(refits[0], fits[0]) > 0:
                problem, fits = rival, refits
                break
        else:
            break
    return problem, fits


def _proposals(problem: Problem, ansatz: Ansatz) -> Iterator[tuple[list[int], chain.Chain]]:
    """Orders that may be better, each with the state in it. The user's order is not left lightly."""
    shots = problem.schedule.shots
    as_given = problem.order is None
    if as_given and max(chain.bonds(ansatz.core)) <= shots.dim:
        return
    for boldness in _BOLDNESS:
        places, core, cost_before, cost_after = sift(ansatz.core, shots.total / boldness)
        if as_given and cost_after > _BETTER * cost_before:
            return
        yield places, prune(core, shots.total / boldness)
    if problem.capabilities.has(Feature.PLAIN_MEANS):
        yield rejoin(ansatz.core, partial(faint_links, ansatz, shots.sharpened()))
