"""Algebra on a chain of (left, physical, right) arrays, on the host and in double precision."""

import itertools
import math
from collections.abc import Sequence

import numpy as np
import scipy.linalg
import torch

from torchqst.kernels.chains import log_overlap

Chain = list[np.ndarray]

_GRAM_CUTOFF = 1e-6  # Directions of a bond with a smaller share of the weight are not worth a step.


def svd(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Thin SVD of (m, n): u (m, k), s (k,), vh (k, n). A driver that fails gives way to the next."""
    try:
        return np.linalg.svd(matrix, full_matrices=False)
    except np.linalg.LinAlgError:
        pass
    try:
        return scipy.linalg.svd(matrix, full_matrices=False, lapack_driver="gesvd", check_finite=False)
    except np.linalg.LinAlgError:
        pass
    try:
        u, s, vh = torch.linalg.svd(torch.from_numpy(matrix), full_matrices=False)
    except RuntimeError as error:
        raise np.linalg.LinAlgError(f"every SVD driver failed on a {matrix.shape} matrix") from error
    return u.numpy(), s.numpy(), vh.resolve_conj().numpy()


def bonds(chain: Sequence[np.ndarray]) -> list[int]:
    """The inner bond dimensions."""
    return [tensor.shape[-1] for tensor in chain[:-1]]


def sizes(chain: Sequence[np.ndarray]) -> np.ndarray:
    """All bond dimensions (sites + 1,), the two ends included."""
    return np.array([1, *bonds(chain), 1], np.int64)


def parameter_count(chain: Sequence[np.ndarray]) -> int:
    """Complex parameters left once gauge, norm and phase are removed."""
    return sum(tensor.size for tensor in chain) - sum(bond * bond for bond in bonds(chain)) - 1


def mirrored(chain: Sequence[np.ndarray]) -> Chain:
    """The same chain read from its other end."""
    return [tensor.swapaxes(0, -1) for tensor in reversed(chain)]


def padded(chain: Sequence[np.ndarray]) -> np.ndarray:
    """One complex array (sites, bond, ..., bond), filled up with zeros to the largest size of each axis."""
    shapes = [tensor.shape for tensor in chain]
    shape = [max(lengths) for lengths in zip(*shapes, strict=True)]
    shape[0] = shape[-1] = max(shape[0], shape[-1])
    out = np.zeros((len(chain), *shape), complex)
    for slot, tensor in zip(out, chain, strict=True):
        slot[tuple(map(slice, tensor.shape))] = tensor
    return out


def unpadded(tensors: np.ndarray, all_bonds: np.ndarray) -> Chain:
    """Views of padded sites (sites, bond, ..., bond) at their true bonds (sites + 1,)."""
    return [tensor[: all_bonds[k], ..., : all_bonds[k + 1]] for k, tensor in enumerate(tensors)]


def summed(chains: Sequence[Sequence[np.ndarray]]) -> Chain:
    """The sum of chains of two sites or more. Each is a block of every site, as `blocks` gives them."""
    places = blocks([sizes(one) for one in chains])
    out = []
    for k, tensors in enumerate(zip(*chains, strict=True)):
        left, right = places[-1][k]
        site = np.zeros((left.stop, *tensors[0].shape[1:-1], right.stop), np.result_type(*tensors))
        for place, tensor in zip(places, tensors, strict=True):
            left, right = place[k]
            site[left, ..., right] = tensor
        out.append(site)
    return out


def blocks(all_bonds: Sequence[np.ndarray]) -> list[list[tuple[slice, slice]]]:
    """For chains with these bonds (sites + 1,), the left and right indices of each site in their sum."""
    ends = np.cumsum(all_bonds, 0)
    ends[:, [0, -1]] = 1  # All share the two open ends.
    starts = ends - all_bonds
    return [list(itertools.pairwise(map(slice, *pair))) for pair in zip(starts, ends, strict=True)]


def canonical(chain: Sequence[np.ndarray], centre: int) -> Chain:
    """The normalised state with isometries on both sides of `centre`. Kraus axes are kept."""
    out = list(chain)
    # Sweep to the centre from one end, turn the chain round, and do the same from the other.
    for steps in (centre, len(out) - 1 - centre):
        for k in range(steps):
            q, r = _qr(out[k].reshape(-1, out[k].shape[-1]))
            out[k] = q.reshape(*out[k].shape[:-1], -1)
            out[k + 1] = _absorb(_unit(r), out[k + 1])
        out = mirrored(out)
    out[centre] = _unit(out[centre])
    return out


def schmidt_form(
    chain: Sequence[np.ndarray], keep: Sequence[int] | None = None, cutoff: float = 1e-12
) -> tuple[Chain, list[np.ndarray]]:
    """Left isometries whose bonds are in the Schmidt basis, and the Schmidt values of each bond.

    Bond k keeps at most `keep[k]` values, and none below `cutoff`. After a real truncation the
    values are those found on the way, and so approximate.
    """
    out = canonical(chain, 0)
    values = []
    for k in range(len(out) - 1):
        u, s, vh = svd(out[k].reshape(-1, out[k].shape[-1]))
        rank = max(1, int(np.count_nonzero(s > cutoff)))
        if keep is not None:
            rank = min(rank, keep[k])
        values.append(_unit(s[:rank]))
        out[k] = u[:, :rank].reshape(*out[k].shape[:-1], rank)
        out[k + 1] = _absorb(values[-1][:, None] * vh[:rank], out[k + 1])
    return out, values


def log_inner(first: Sequence[np.ndarray], second: Sequence[np.ndarray]) -> float:
    """ln |⟨first|second⟩|, with neither side normalised."""
    bra = padded([a.reshape(len(a), -1, a.shape[-1]) for a in first])
    ket = padded([a.reshape(len(a), -1, a.shape[-1]) for a in second])
    value, _ = log_overlap(bra, sizes(first), ket, sizes(second), False)
    return value


def log_fidelity_squared(first: Sequence[np.ndarray], second: Sequence[np.ndarray]) -> float:
    """ln F² between two pure states in any gauge."""
    return 2 * log_inner(first, second) - log_inner(first, first) - log_inner(second, second)


def natural_gradient(
    chain: Sequence[np.ndarray], site: int, gradient: np.ndarray
) -> tuple[np.ndarray, float]:
    """A gradient in one site, taken in the metric of the normalised state; and its length there."""
    left = _gram(chain[:site])
    right = _gram(mirrored(chain[site + 1 :]))
    left_inverse = np.linalg.pinv(left, _GRAM_CUTOFF, hermitian=True)
    right_inverse = np.linalg.pinv(right, _GRAM_CUTOFF, hermitian=True)
    squared_norm = np.vdot(chain[site], _absorb(left, chain[site]) @ right.T).real
    step = (_absorb(left_inverse, gradient) @ right_inverse.T) * squared_norm
    return step, math.sqrt(abs(np.vdot(gradient, step)))


def from_vector(vector: np.ndarray, dim: int, sites: int) -> Chain:
    """Split a dense vector (dim**sites,) into a normalised chain, exact to single precision."""
    out = []
    rest = _unit(vector.astype(np.complex128)).reshape(1, -1)
    for _ in range(sites - 1):
        u, s, vh = svd(rest.reshape(rest.shape[0] * dim, -1))
        rank = int(np.count_nonzero(s > np.finfo(np.float32).eps))
        out.append(u[:, :rank].reshape(-1, dim, rank))
        rest = s[:rank, None] * vh[:rank]
    return [*out, _unit(rest).reshape(-1, dim, 1)]


def feasible(wanted: Sequence[int], dim: int) -> list[int]:
    """All bonds, the two ends included, lowered to what their neighbours can support."""
    out = [1, *wanted, 1]
    for _ in range(2):  # Once from each end.
        for k in range(1, len(out)):
            out[k] = min(out[k], dim * out[k - 1])
        out.reverse()
    return out


def gaussian(shape: Sequence[int], rng: np.random.Generator) -> np.ndarray:
    """Complex normal entries of unit variance."""
    return (rng.standard_normal(shape) + 1j * rng.standard_normal(shape)) / math.sqrt(2)


def random_chain(wanted: Sequence[int], dim: int, rng: np.random.Generator) -> Chain:
    """A normalised chain of complex Gaussian tensors with the wanted inner bonds, where feasible."""
    shapes = [(left, dim, right) for left, right in itertools.pairwise(feasible(wanted, dim))]
    return canonical([gaussian(shape, rng) for shape in shapes], 0)


def _gram(part: Sequence[np.ndarray]) -> np.ndarray:
    """The overlaps (bond, bond) of the states at the open right end of some first sites, up to a factor."""
    gram = np.ones((1, 1))
    for tensor in part:
        bra = tensor.reshape(-1, tensor.shape[-1]).conj().T
        ket = _absorb(gram, tensor).reshape(-1, tensor.shape[-1])
        gram = _unit(bra @ ket)
    return gram


def _qr(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Thin QR straight from LAPACK, since NumPy's wrapper costs five times the work at small bonds."""
    packed, tau, _, _ = scipy.linalg.lapack.zgeqrf(matrix)
    q = scipy.linalg.lapack.zungqr(packed[:, : len(tau)], tau)[0]
    return q, q.conj().T @ matrix


def _absorb(matrix: np.ndarray, tensor: np.ndarray) -> np.ndarray:
    return (matrix @ tensor.reshape(tensor.shape[0], -1)).reshape(-1, *tensor.shape[1:])


def _unit(array: np.ndarray) -> np.ndarray:
    norm = math.sqrt(np.vdot(array, array).real)
    return array / norm if norm > 0 else array
