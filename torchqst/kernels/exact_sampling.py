"""Exact sampling of a purified chain, site by site from the left."""

import numpy as np

from torchqst.kernels.parallel import in_parallel
from torchqst.kernels.simd import (
    WIDTH,
    address,
    aligned,
    choose,
    groups,
    kernel,
    lanes,
    load,
    root,
    store,
)

_TINY = 1e-36  # Keeps the inverse norm of an impossible branch finite.


def sample(flat: np.ndarray, shapes: np.ndarray, unitaries: np.ndarray, uniform: np.ndarray) -> np.ndarray:
    """Outcomes (shots, sites) for `unitaries` (shots, sites, outcomes, q) and `uniform` (shots, sites).

    `flat` holds the right-canonical sites one after another, and `shapes` (sites, 4) their shapes.
    """
    shots, sites, results, dim = unitaries.shape
    outcomes = np.empty(uniform.shape, np.uint8)
    most_columns = shapes[:, 2:].prod(1).max()  # kraus·right
    rows = 2 * results * (dim + most_columns)

    def task(first: int, last: int) -> None:
        scratch = aligned(np.float32, 5, rows, WIDTH)
        scratch.fill(0)
        _sample(flat, shapes, unitaries, uniform, outcomes, scratch, first, last)

    flops = shots * (8.0 * flat.size + 500 * sites)
    in_parallel(task, groups(shots, WIDTH), flops)
    return outcomes


@kernel
def _sample(
    flat: np.ndarray,
    shapes: np.ndarray,
    unitaries: np.ndarray,
    uniform: np.ndarray,
    outcomes: np.ndarray,
    scratch: np.ndarray,
    first: int,
    last: int,
) -> None:
    """Draw the outcomes of blocks `first` to `last`. `scratch` is (5, rows, WIDTH).

    The steps stay in one function, since LLVM compiles them into longer code as separate pieces.
    """
    shots, sites, results, dim = unitaries.shape
    env = address(scratch[0])
    opened = address(scratch[1])
    branches = address(scratch[2])
    weights = address(scratch[3])
    # A shot's rows hold its setting, then its uniform number, then its outcome.
    shot = address(scratch[4])
    number_row = 2 * results * dim
    outcome_row = number_row + 1
    for block in range(first, last):
        start = block * WIDTH
        count = min(WIDTH, shots - start)
        offset = 0
        store(env, 0, lanes(env, 1))
        store(env, 1, lanes(env, 0))
        for k in range(sites):
            left = shapes[k, 0]
            kraus = shapes[k, 2]
            right = shapes[k, 3]
            for v in range(count):
                for m in range(results):
                    for s in range(dim):
                        entry = unitaries[start + v, k, m, s]
                        shot[2 * (m * dim + s) * WIDTH + v] = entry.real
                        shot[(2 * (m * dim + s) + 1) * WIDTH + v] = entry.imag
                shot[number_row * WIDTH + v] = uniform[start + v, k]

            # opened (q, kraus, right) = env @ the site.
            columns = dim * kraus * right
            for j in range(columns):
                re, im = lanes(env, 0), lanes(env, 0)
                for i in range(left):
                    entry = flat[offset + i * columns + j]
                    x, y = load(env, 2 * i), load(env, 2 * i + 1)
                    re = re + x * entry.real - y * entry.imag
                    im = im + x * entry.imag + y * entry.real
                store(opened, 2 * j, re)
                store(opened, 2 * j + 1, im)
            offset += left * columns

            # branches (outcomes·kraus, right) = the setting @ opened, and their squared norms.
            total = lanes(env, 0)
            for choice in range(results * kraus):
                weight = lanes(env, 0)
                for r in range(right):
                    re, im = lanes(env, 0), lanes(env, 0)
                    for s in range(dim):
                        i = choice // kraus * dim + s
                        j = (s * kraus + choice % kraus) * right + r
                        u, w = load(shot, 2 * i), load(shot, 2 * i + 1)
                        x, y = load(opened, 2 * j), load(opened, 2 * j + 1)
                        re = re + u * x - w * y
                        im = im + u * y + w * x
                    store(branches, 2 * (choice * right + r), re)
                    store(branches, 2 * (choice * right + r) + 1, im)
                    weight = weight + re * re + im * im
                store(weights, choice, weight)
                total += weight

            # Each branch overwrites the last in the lanes whose number lies at or past its start.
            goal = load(shot, number_row) * total
            passed = lanes(env, 0)
            for choice in range(results * kraus):
                weight = load(weights, choice)
                begins = choose(0, weight, passed, np.inf)  # A branch without weight never does.
                scale = 1 / root(weight + _TINY)
                for i in range(2 * right):
                    branch = load(branches, 2 * choice * right + i) * scale
                    store(env, i, choose(goal, begins, load(env, i), branch))
                store(shot, outcome_row, choose(goal, begins, load(shot, outcome_row), choice // kraus))
                passed += weight
            for v in range(count):
                outcomes[start + v, k] = shot[outcome_row * WIDTH + v]
