"""Models of dense vectors and density matrices."""

import numpy as np

from torchqst import limits
from torchqst.errors import InputError
from torchqst.models import chain
from torchqst.models.base import BornMachine
from torchqst.models.mixed import MixedBornMachine
from torchqst.models.pure import MPSBornMachine

# A density matrix may have been made in single precision, and is forgiven errors of that size.
_TOLERANCE = 1e-6
# Eigenvalues below this share of the largest are rounding in double precision.
_RANK_CUTOFF = 1e-12
UHLMANN_LEVELS = 256  # Uhlmann's fidelity between two mixed states needs their matrices.


def from_dense(array: np.ndarray, dim: int, sites: int) -> MPSBornMachine | MixedBornMachine:
    """A model of a vector or a density matrix, which is pure if the matrix has rank 1."""
    if array.ndim == 1:
        return MPSBornMachine.from_dense(array, dim)
    matrix = array.astype(np.complex128, copy=False)
    limits.check_memory("purifying the density matrix", 8 * matrix.nbytes)
    if not np.isfinite(matrix).all() or not np.allclose(matrix, matrix.conj().T, atol=_TOLERANCE):
        raise InputError("a density matrix must be finite and Hermitian")
    weights, vectors = np.linalg.eigh(matrix)
    if weights[-1] <= 0 or weights[0] < -_TOLERANCE * weights[-1]:
        raise InputError(f"a density matrix must be positive, but this has the eigenvalue {weights[0]:.3g}")
    kept = weights > _RANK_CUTOFF * weights[-1]
    rank = int(kept.sum())
    arrays = chain.from_vector(vectors[:, kept] * np.sqrt(weights[kept]), dim, sites)
    if rank == 1:
        return MPSBornMachine.from_tensors(arrays)
    # The whole mixture is left over on the last site, as its Kraus axis.
    last = arrays[-1].reshape(-1, dim, rank, 1)
    return MixedBornMachine.from_tensors([*(tensor[:, :, None] for tensor in arrays[:-1]), last])


def uhlmann(first: BornMachine, second: BornMachine) -> float | None:
    """Tr √(√ρ σ √ρ) between two mixed models, or None if one is pure or their matrices are too large."""
    if MPSBornMachine in (type(first), type(second)) or first.dim**first.sites > UHLMANN_LEVELS:
        return None
    roots = [_root(state.to_dense().numpy(force=True)) for state in (first, second)]  # type: ignore[operator]
    return min(1.0, float(np.linalg.norm(roots[0] @ roots[1], "nuc")))


def _root(matrix: np.ndarray) -> np.ndarray:
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * np.sqrt(values.clip(0))) @ vectors.conj().T
