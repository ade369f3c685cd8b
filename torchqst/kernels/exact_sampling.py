"""Exact sampling of a purified chain, site by site from the left."""

import numpy as np

from torchqst.kernels.simd import (
    WIDTH,
    address,
    aligned,
    choose,
    in_parallel,
    kernel,
    lanes,
    load,
    root,
    store,
)


def sample(flat: np.ndarray, shapes: np.ndarray, unitaries: np.ndarray, uniform: np.ndarray) -> np.ndarray:
    """Outcomes (shots, sites) for `unitaries` (shots, sites, outcomes, q) and `uniform` (shots, sites).

    `flat` holds the right-canonical sites one after another, and `shapes` (sites, 4) their shapes.
    """
    outcomes, (shots, sites, results, dim) = np.empty(uniform.shape, np.uint8), unitaries.shape

    def task(first: int, last: int) -> None:
        scratch = aligned(np.float32, 5, 2 * results * (dim + shapes[:, 2:].prod(1).max()), WIDTH)
        scratch.fill(0)
        _sample(flat, shapes, unitaries, uniform, outcomes, scratch, first, last)

    in_parallel(task, -(-shots // WIDTH), shots * (8.0 * flat.size + 500 * sites))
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
    shots, sites, results, dim = unitaries.shape
    env, opened, branches = address(scratch[0]), address(scratch[1]), address(scratch[2])
    # A shot's rows hold its setting, then its uniform number, then its outcome.
    weights, shot = address(scratch[3]), address(scratch[4])
    number, result = 2 * results * dim, 2 * results * dim + 1
    for block in range(first, last):
        start, offset = block * WIDTH, 0
        count = min(WIDTH, shots - start)
        store(env, 0, lanes(env, 1))
        store(env, 1, lanes(env, 0))
        for k in range(sites):
            left, kraus, right = shapes[k, 0], shapes[k, 2], shapes[k, 3]
            for v in range(count):
                for m in range(results):
                    for s in range(dim):
                        entry = unitaries[start + v, k, m, s]
                        shot[2 * (m * dim + s) * WIDTH + v] = entry.real
                        shot[(2 * (m * dim + s) + 1) * WIDTH + v] = entry.imag
                shot[number * WIDTH + v] = uniform[start + v, k]
            columns = dim * kraus * right
            for j in range(columns):
                re, im = lanes(env, 0), lanes(env, 0)
                for i in range(left):
                    entry = flat[offset + i * columns + j]
                    x, y = load(env, 2 * i), load(env, 2 * i + 1)
                    re, im = re + x * entry.real - y * entry.imag, im + x * entry.imag + y * entry.real
                store(opened, 2 * j, re)
                store(opened, 2 * j + 1, im)
            offset += left * columns
            total = lanes(env, 0)
            for choice in range(results * kraus):
                weight = lanes(env, 0)
                for r in range(right):
                    re, im = lanes(env, 0), lanes(env, 0)
                    for s in range(dim):
                        i, j = choice // kraus * dim + s, (s * kraus + choice % kraus) * right + r
                        u, w = load(shot, 2 * i), load(shot, 2 * i + 1)
                        x, y = load(opened, 2 * j), load(opened, 2 * j + 1)
                        re, im = re + u * x - w * y, im + u * y + w * x
                    store(branches, 2 * (choice * right + r), re)
                    store(branches, 2 * (choice * right + r) + 1, im)
                    weight = weight + re * re + im * im
                store(weights, choice, weight)
                total += weight
            # Each branch overwrites the last in the lanes whose number lies at or past its start.
            goal, passed = load(shot, number) * total, lanes(env, 0)
            for choice in range(results * kraus):
                weight = load(weights, choice)
                begins, scale = choose(0, weight, passed, np.inf), 1 / root(weight + 1e-36)
                for i in range(2 * right):
                    branch = load(branches, 2 * choice * right + i) * scale
                    store(env, i, choose(goal, begins, load(env, i), branch))
                store(shot, result, choose(goal, begins, load(shot, result), choice // kraus))
                passed += weight
            for v in range(count):
                outcomes[start + v, k] = shot[result * WIDTH + v]
