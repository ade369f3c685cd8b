"""Coordinates for the core of a state, in which the likelihood is nearly round.

A chart gives the padded core (sites, bond, q·kraus, bond) at real coordinates (size,), and turns a gradient
in that core into one in the coordinates. For random bases the Hessian of the mean NLL is then close to 2·I.
"""

import numpy as np

from torchqst.models import chain
from torchqst.training.ansatz import Ansatz, OtherState

_DENSE_UNIT = 1.5  # A change of ρ by this much costs about a nat a shot, on one to six qubits.
_LEAST_ODDS = 0.005  # A rarer state moves no faster for that.


class Chart:
    """No coordinates: the core stays as it is, in Schmidt form."""

    size = 0

    def __init__(self, ansatz: Ansatz, shots: float) -> None:
        self.origin, self.schmidt_values = chain.schmidt_form(ansatz.core)
        self._base = chain.padded(self.origin)

    def core(self, x: np.ndarray) -> np.ndarray:
        """The padded core (sites, bond, q·kraus, bond) at the coordinates x (size,)."""
        return self._base

    def pull_back(self, gradient: np.ndarray) -> np.ndarray:
        """The gradient (size,) in the coordinates, from the one in the padded core."""
        return np.empty(0)


class ChainChart(Chart):
    """Site k is A_k + (1 − A_k A_k†)·X_k·S_k⁻¹, with left isometries A_k and Schmidt values S_k.

    Then |X|² is the squared distance moved.
    """

    def __init__(self, ansatz: Ansatz, shots: float) -> None:
        super().__init__(ansatz, shots)
        sites, bond = self._base.shape[:2]
        self._stretch = np.ones((sites, 1, bond))
        for k, values in enumerate(self.schmidt_values):
            # A Schmidt value that is worth under two shots must not be stretched without bound.
            self._stretch[k, 0, : len(values)] = 1 / np.sqrt(values * values + 2 / shots)
        self._isometries = self._base.reshape(sites, -1, bond)
        not_padding = chain.padded([np.ones(tensor.shape) for tensor in self.origin])
        self._used = np.flatnonzero(not_padding)
        self.size = 2 * len(self._used)

    def core(self, x: np.ndarray) -> np.ndarray:
        move = np.zeros(self._isometries.shape, complex)
        move.ravel()[self._used] = x.view(complex)
        return self._base + self._project(move).reshape(self._base.shape)

    def pull_back(self, gradient: np.ndarray) -> np.ndarray:
        projected = self._project(gradient.reshape(self._isometries.shape))
        return projected.ravel()[self._used].view(np.float64)

    def _project(self, move: np.ndarray) -> np.ndarray:
        """(1 − A·A†)·X·S⁻¹ on every site, for X (sites, bond·q·kraus, bond)."""
        overlap = self._isometries.conj().swapaxes(1, 2) @ move
        return (move - self._isometries @ overlap) * self._stretch


class DenseChart(Chart):
    """Every mixed state of a small system, as ρ = R·R†. The coordinates are the change of ρ itself.

    In those of R, each eigenvalue would converge at a pace of its own. Where one is within shot noise of 0,
    the coordinates go over to R's, which keep it positive.
    """

    def __init__(self, ansatz: Ansatz, shots: float) -> None:
        sites = len(ansatz.core)
        bare = Ansatz(ansatz.core, ansatz.kraus).model(canonical=False)
        eigenvalues, self._vectors = np.linalg.eigh(bare.to_dense().numpy(force=True))
        eigenvalues = eigenvalues.clip(0)
        self._root = self._vectors * np.sqrt(eigenvalues)
        self._middle = sites // 2
        self.origin = full_rank(self._root, sites, ansatz.dim).core
        self._base = chain.padded(self.origin)
        self.size = self._root.size
        shot_noise = (len(eigenvalues) / shots) ** 0.5
        raised = eigenvalues + shot_noise
        self._stretch = _DENSE_UNIT * np.sqrt(raised) / (raised[:, None] + raised)

    def core(self, x: np.ndarray) -> np.ndarray:
        square = x.reshape(self._root.shape)
        hermitian = (square + square.T + 1j * (square - square.T)) / 2
        root = self._root + self._vectors @ (hermitian * self._stretch)
        left, _, right = self.origin[self._middle].shape
        middle = root.reshape(left, -1, right, len(root)).swapaxes(2, 3)
        core = self._base.copy()
        core[self._middle, :left, :, :right] = middle.reshape(left, -1, right)
        return core

    def pull_back(self, gradient: np.ndarray) -> np.ndarray:
        left, _, right = self.origin[self._middle].shape
        levels = len(self._root)
        middle = gradient.reshape(self._base.shape)[self._middle, :left, :, :right]
        by_root = middle.reshape(left, -1, levels, right).swapaxes(2, 3).reshape(levels, levels)
        slope = self._vectors.conj().T @ by_root * self._stretch
        return ((slope + slope.T).real + (slope - slope.T).imag).ravel() / 2


class OtherStateChart:
    """A state that is mixed in. The first coordinate changes the root of its odds, and the rest its sites.

    The root multiplies its first site, so that its squared norm is its weight beside a core of norm 1.
    """

    def __init__(self, other: OtherState, shots: float) -> None:
        odds = max(other.odds, _LEAST_ODDS)
        self._chart = ChainChart(Ansatz(other.core), odds * shots)
        self._root = other.odds**0.5
        self._stretch = odds**-0.5  # Only its own share of the shots feels a move.
        self.bonds = chain.sizes(self._chart.origin)
        self.size = 1 + self._chart.size

    def core(self, x: np.ndarray) -> np.ndarray:
        """The padded sites (sites, bond, q, bond) at the coordinates x (size,)."""
        sites = self._chart.core(self._stretch * x[1:])
        sites[0] *= self._root + x[0]
        return sites

    def pull_back(self, gradient: np.ndarray, x: np.ndarray) -> np.ndarray:
        """The gradient (size,) at x, from the one in the padded sites."""
        first_site = self._chart.core(self._stretch * x[1:])[0]
        by_root = np.vdot(first_site, gradient[0]).real
        by_sites = gradient.copy()
        by_sites[0] *= self._root + x[0]
        return np.append(by_root, self._stretch * self._chart.pull_back(by_sites))


def full_rank(root: np.ndarray, sites: int, dim: int) -> Ansatz:
    """The state R·R† for R (levels, levels), with full bonds. The middle site holds the whole Kraus index."""
    bonds = [dim ** min(cut, sites - cut) for cut in range(sites + 1)]
    core = []
    for k in range(sites):
        left, right = bonds[k : k + 2]
        tensor = np.zeros((left, dim, len(root), right), complex)
        if k == sites // 2:
            tensor[:] = root.reshape(left, dim, right, -1).swapaxes(2, 3)
        else:
            tensor[:, :, 0] = np.eye(max(left, right)).reshape(left, dim, right)
        core.append(tensor.reshape(left, -1, right))
    return Ansatz(core, len(root))
