"""Ideal states drawn at random: GHZ, W, graphs, shallow circuits and ground states."""

from dataclasses import dataclass, field
from functools import reduce
from itertools import combinations, pairwise

import numpy as np
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg
import scipy.stats

from studies.drawn_chains import PAULIS, Chain, Gate, compressed, evolved, from_vector, normalised, product

# A sum of Pauli strings, each as its coefficient and {site: 1, 2 or 3 for X, Y or Z}.
PauliSum = list[tuple[float, dict[int, int]]]

X, Y, Z = 1, 2, 3
HADAMARD = np.array([[1, 1], [1, -1]]) / np.sqrt(2)
CZ = np.diag([1.0, 1, 1, -1])
CX = np.eye(4)[[0, 1, 3, 2]]
# The most sites of a small system.
SMALL = 12
# Beyond this a random graph needs bonds that no chain should be asked for.
RANDOM_GRAPH_SITES = 7
# Ground states are exact up to this many sites. Longer ones are cut to a bond, and that is then the target.
EXACT_SITES = 8
SMALL_GROUND_BOND = 6
LONG_GROUND_BOND = 4
# Steps of imaginary time, which shrink so that Trotter's error does.
COOLING = (0.3,) * 10 + (0.1,) * 10 + (0.03,) * 5


@dataclass(frozen=True)
class State:
    """A ket; the circuit that makes it from |0…0⟩, if any; and observables that suit it, if any."""

    name: str
    ket: Chain
    circuit: list[Gate] = field(default_factory=list)
    observables: list[PauliSum] = field(default_factory=list)

    @property
    def sites(self) -> int:
        return len(self.ket)


def draw_state(rng: np.random.Generator, sites: int) -> State:
    """One of the five families, all equally likely."""
    families = (ghz, w, graph, shallow_circuit, ground_state)
    return families[rng.integers(len(families))](rng, sites)


def ghz(rng: np.random.Generator, sites: int) -> State:
    circuit = [Gate((0,), HADAMARD), *(Gate(pair, CX) for pair in pairwise(range(sites)))]
    parity = [(1.0, dict.fromkeys(range(sites), X))]
    return State("GHZ", _prepared(sites, circuit), circuit, [parity])


def w(rng: np.random.Generator, sites: int) -> State:
    # The bond says whether the excitation lies to its left.
    tensor = np.zeros((2, 2, 2))
    tensor[0, 0, 0] = tensor[0, 1, 1] = tensor[1, 0, 1] = 1
    return State("W", normalised([tensor[:1], *[tensor] * (sites - 2), tensor[:, :, 1:]]))


def graph(rng: np.random.Generator, sites: int) -> State:
    shapes = ["cluster"]
    if sites <= SMALL:
        shapes.append("ring")
    if sites <= RANDOM_GRAPH_SITES:
        shapes.append("random graph")
    name = str(rng.choice(shapes))
    edges = list(pairwise(range(sites)))
    if name == "ring":
        edges.append((0, sites - 1))
    if name == "random graph":
        tree = {(int(rng.integers(site)), site) for site in range(1, sites)}
        edges = [pair for pair in combinations(range(sites), 2) if pair in tree or rng.random() < 0.25]
    circuit = [Gate((site,), HADAMARD) for site in range(sites)] + [Gate(edge, CZ) for edge in edges]
    return State(name, _prepared(sites, circuit), circuit)


def shallow_circuit(rng: np.random.Generator, sites: int) -> State:
    """Layers of CZ gates laid like bricks, between random gates on each site."""
    depth = int(rng.integers(2, 5 if sites <= SMALL else 4))
    circuit = _random_layer(rng, sites)
    for layer in range(depth):
        circuit += [Gate((site, site + 1), CZ) for site in range(layer % 2, sites - 1, 2)]
        circuit += _random_layer(rng, sites)
    return State(f"circuit of depth {depth}", _prepared(sites, circuit), circuit)


def ground_state(rng: np.random.Generator, sites: int) -> State:
    """Of an Ising or XXZ chain. A long one is kept well inside a gapped phase."""
    long = sites > SMALL
    bonds = list(pairwise(range(sites)))
    if rng.random() < 0.5:
        transverse = round(rng.uniform(1.3, 2.5) if long else rng.uniform(0.5, 2), 2)
        name = f"Ising ground state (field {transverse})"
        energy = [(-1.0, dict.fromkeys(bond, Z)) for bond in bonds]
        energy += [(-transverse, {site: X}) for site in range(sites)]
    else:
        anisotropy = round(rng.uniform(1.5, 3) if long else rng.uniform(-0.5, 2), 2)
        # A staggered field opens a gap, and makes the ground state of an odd chain unique.
        staggered = round(rng.uniform(0.5, 1) if long else rng.uniform(0.05, 0.5), 2)
        name = f"XXZ ground state (anisotropy {anisotropy}, staggered field {staggered})"
        couplings = {X: 1.0, Y: 1.0, Z: anisotropy}
        energy = [(size, dict.fromkeys(bond, axis)) for bond in bonds for axis, size in couplings.items()]
        energy += [(staggered * (-1) ** site, {site: Z}) for site in range(sites)]
    ket = _cooled(energy, sites) if long else _diagonalised(energy, sites, rng)
    return State(name, ket, observables=[_terms_from(energy, int(rng.integers(sites - 1)))])


def _prepared(sites: int, circuit: list[Gate]) -> Chain:
    return evolved(product([[1.0, 0.0]] * sites), circuit)


def _random_layer(rng: np.random.Generator, sites: int) -> list[Gate]:
    unitaries = scipy.stats.unitary_group.rvs(2, sites, random_state=rng)
    return [Gate((site,), unitary) for site, unitary in enumerate(unitaries)]


def _terms_from(energy: PauliSum, site: int) -> PauliSum:
    """The local energy: the terms that begin at this site."""
    return [(size, string) for size, string in energy if min(string) == site]


def _matrix(terms: PauliSum, sites: range) -> scipy.sparse.csr_matrix:
    """Of real terms that act within these sites."""
    total = scipy.sparse.csr_matrix((2 ** len(sites),) * 2)
    for size, string in terms:
        factors = [scipy.sparse.csr_matrix(PAULIS[string.get(site, 0)]) for site in sites]
        total += size * reduce(lambda left, right: scipy.sparse.kron(left, right, "csr"), factors).real
    return total


def _diagonalised(energy: PauliSum, sites: int, rng: np.random.Generator) -> Chain:
    start = rng.standard_normal(2**sites)
    _, vectors = scipy.sparse.linalg.eigsh(_matrix(energy, range(sites)), 1, which="SA", v0=start)
    return from_vector(vectors[:, 0], 2**sites if sites <= EXACT_SITES else SMALL_GROUND_BOND)


def _cooled(energy: PauliSum, sites: int) -> Chain:
    """Imaginary time, from the product state that the fields favour."""
    fields = [term for term in energy if len(term[1]) == 1]
    on_sites = [_matrix(_terms_from(fields, site), range(site, site + 1)).toarray() for site in range(sites)]
    ket = product(np.linalg.eigh(matrix)[1][:, 0] for matrix in on_sites)
    on_bonds = [
        _matrix(_terms_from(energy, site), range(site, site + 2)).toarray() for site in range(sites - 1)
    ]
    on_bonds[-1] += np.kron(np.eye(2), on_sites[-1])
    for step in COOLING:
        halves = scipy.linalg.expm(-step / 2 * np.array(on_bonds))
        sweep = [Gate((site, site + 1), half) for site, half in enumerate(halves)]
        ket = normalised(compressed(evolved(ket, sweep + sweep[::-1]), LONG_GROUND_BOND))
    return ket
