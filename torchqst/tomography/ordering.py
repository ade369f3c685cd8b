"""The search for a pure state together with the order of its sites along the chain.

The given order is tried first, so data that is in a good order pays nothing. If a first look leaves sites
unexplained, the links between the sites suggest another. The fitted state then shows which sites are still
a few places off.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from torchqst.estimation import links
from torchqst.estimation.assessment import Finding
from torchqst.estimation.misfit import NOISE_EVIDENCE
from torchqst.estimation.verdict import no_order_finding
from torchqst.measurement.shots import Shots
from torchqst.models import chain, graphs
from torchqst.models.observables import Observables
from torchqst.models.order import Order, check_order, listed
from torchqst.models.process import doubled
from torchqst.tomography.problem import Options, Problem
from torchqst.tomography.searching import first_look, search
from torchqst.training.ansatz import Ansatz
from torchqst.training.lbfgs import Fit, polish
from torchqst.training.schedule import ROUGH_PASSES, SEARCH_BOND
from torchqst.training.sifting import rejoin, sift
from torchqst.training.truncation import prune

_LEAST_SITES = 4
_HINTED = 0.2  # The bits that a coupling counts for by itself. Those that the shots show count far more.
_BETTER = 0.8  # Another order is tried if it should take at most this share of the given one's cost.
_SIFTS = 8  # Rounds of moving sites and fitting again.
# A fit in a wrong order lacks weak Schmidt vectors, and what it lacks looks like entanglement in the right
# one. So sites are also moved as if the shots were this many times fewer.
_BOLDNESS = (1, 8, 32)
_WIDEST_SEARCH = 32  # No search from scratch has found a state with larger bonds.


class Ordered(NamedTuple):
    """A problem in the order that was found, and its pure fits, best first."""

    problem: Problem
    searched: list[Fit]


def first_order(shots: Shots, options: Options) -> Order:
    """The order that a fit starts in. That of a process follows from the coupling alone, and stays."""
    order = None if isinstance(options.order, str) else check_order(options.order, shots.sites)
    if shots.preparations is None:
        return order
    if options.order == "auto" and (coupling := options.coupling or shots.coupling):
        order = _better_order(dict.fromkeys(coupling, 2.0), None, shots.sites, options.seed)
    return doubled(order)


def search_in_order(
    prepare: Callable[[Order], Problem], order: Order, start: chain.Chain | None, fresh: bool | None
) -> Ordered:
    """`search`, in whichever order does best. `start` has its sites in `order`.

    `prepare` gives the problem in any order. By default only designed settings get a `fresh` search beside
    their start, since they need its ends as rivals.
    """
    problem = prepare(order)
    fresh = not problem.design.random if fresh is None else fresh
    packed, fixed = problem.schedule.shots, problem.options.order != "auto"
    if packed.sites < _LEAST_SITES or packed.listed or problem.process or not (fresh or start is None):
        return Ordered(problem, search(problem, start, fresh))
    first = first_look(problem)
    sharp = problem.sharpened()
    if sharp.noise(first.fit.ansatz).evidence > NOISE_EVIDENCE and (
        (lonely := links.leaves_sites_unexplained(first.fit.ansatz, sharp.schedule.shots))
        or max(chain.bonds(first.fit.ansatz.core)) >= SEARCH_BOND
    ):
        problem.schedule.progress("looking for links between the sites")
        found = links.find_links(packed, problem.coupling, order, lonely) if problem.independent else []
        problem = replace(problem, links=found)
        if not fixed and (other := _rearranged(problem)) != order:
            rival = replace(prepare(other), links=found)
            second = first_look(rival)
            # Where both looks miss links, neither is near its end and the likelihood tells little.
            if problem.schedule.gain(second.fit, first.fit) > 0 or _needed(problem, first.fit.ansatz) > max(
                _needed(rival, second.fit.ansatz), SEARCH_BOND
            ):
                problem, first, start = rival, second, None
        if (bond := _needed(problem, first.fit.ansatz)) > _WIDEST_SEARCH:
            return _given_up(problem, first.fit, bond)
        if bond > SEARCH_BOND:
            problem = replace(problem, schedule=replace(problem.schedule, start_bond=bond))
            first = first_look(problem)
    best = Ordered(problem, search(problem, start, True, first))
    return best if fixed else _sifted(prepare, best)


def missed_links(problem: Problem, ansatz: Ansatz) -> Finding | None:
    """The finding that a model lacks strong links, if it does."""
    return _finding(problem, bond) if (bond := _needed(problem, ansatz)) else None


def _bits(found: Sequence[links.Link]) -> dict[tuple[int, ...], float]:
    return {link.sites: link.bits for link in found}


def _rearranged(problem: Problem) -> Order:
    """The order that the links and the coupling suggest, or the present one if that is nearly as good."""
    sites, bits = problem.schedule.shots.sites, _bits(problem.links or ())
    bits |= {edge: bits.get(edge, 0) + _HINTED for edge in problem.coupling}
    return _better_order(bits, problem.order, sites, problem.options.seed)


def _better_order(bits: graphs.Links, present: Order, sites: int, seed: int) -> Order:
    order = graphs.arrange(bits, sites, np.random.default_rng(seed))
    return order if graphs.cost(bits, order, sites) < _BETTER * graphs.cost(bits, present, sites) else present


def _needed(problem: Problem, ansatz: Ansatz) -> int:
    """About the bond that the links call for, if the fit lacks strong ones; and else 0."""
    if not (strong := links.strong(problem.links or ())):
        return 0
    if not links.missed(
        strong, state := Observables(ansatz.purification(), ansatz.white_noise, problem.order)
    ):
        return 0
    across = graphs.bits_across(_bits(strong), problem.order, state.sites).max()
    return 2 ** int(np.clip(round(across / 2), 1, state.sites // 2 * math.log2(state.dim)))


def _finding(problem: Problem, bond: int) -> Finding:
    sites, dim = problem.schedule.shots.sites, problem.schedule.shots.dim
    parameters = (dim - 1) * sum(size**2 for size in chain.feasible([bond] * (sites - 1), dim))
    return no_order_finding(bond, parameters, problem.options.order != "auto", bool(problem.coupling))


def _given_up(problem: Problem, first: Fit, bond: int) -> Ordered:
    """A product state, which takes no time, and the finding that says why there is no better one."""
    shots = problem.schedule.shots
    product = Ansatz(chain.schmidt_form(first.ansatz.core, [1] * shots.sites)[0])
    return Ordered(
        replace(problem, beyond=_finding(problem, bond)), [polish(product, shots, limit=ROUGH_PASSES)]
    )


def _sifted(prepare: Callable[[Order], Problem], best: Ordered) -> Ordered:
    """Go from one order to the next for as long as a refit in it is the better fit."""
    tried = {best.problem.order}
    for _ in range(_SIFTS):
        problem, (fit, *_) = best
        for places, core in _proposals(problem, fit.ansatz):
            if (order := check_order(listed(problem.order, len(core))[places], len(core))) in tried:
                continue
            tried.add(order)
            rival = replace(prepare(order), links=problem.links)
            searched = search(rival, core, not rival.design.random)
            if problem.schedule.gain(searched[0], fit) > 0:
                best = Ordered(rival, searched)
                break
        else:
            break
    return best


def _proposals(problem: Problem, ansatz: Ansatz) -> Iterator[tuple[list[int], chain.Chain]]:
    """Orders that may be better, each with the state in it. The user's order is not left lightly."""
    shots, given = problem.schedule.shots, problem.order is None
    if given and max(chain.bonds(ansatz.core)) <= shots.dim:
        return
    for boldness in _BOLDNESS:
        places, core, before, after = sift(ansatz.core, shots.total / boldness)
        if given and after > _BETTER * before:
            return
        yield places, prune(core, shots.total / boldness)
    if problem.independent:
        yield rejoin(ansatz.core, partial(links.faint_links, ansatz, shots.sharpened()))
