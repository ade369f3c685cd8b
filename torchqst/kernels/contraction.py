"""The fused CPU kernels. Each takes a block of shots through a whole computation in cache.

Pointers address (rows, WIDTH) arrays with shots along the lanes. A complex number takes two rows,
real part first. `parts` is 2 for a complex chain of amplitudes and 1 for a real chain of operators.
Chunks of blocks are summed separately, so that no sum depends on the number of threads.
"""

import math
from typing import Any

import numpy as np

from torchqst.kernels.simd import (
    PARTIAL,
    WIDTH,
    add_complex_products,
    add_products,
    address,
    binary_scale,
    choose,
    inlined,
    kernel,
    lanes,
    load,
    load_bytes,
    root,
    shifted,
    store,
)

_TINY = 1e-24  # Keeps a division by |ψ|² finite, and is far below single precision's rounding of it.
_NEGLIGIBLE = 30.0  # A term this many nats below another changes their sum by 1e-13.


@inlined
def _rows(values: Any, codes: Any, table: Any, block: int, site: int, spare: Any) -> Any:
    """A block's rows at one site: stored as they are, or looked up from a byte per shot."""
    sites, letters, width = table.shape
    if letters == 0:
        return shifted(address(values), (block * sites + site) * width * WIDTH)
    code = load_bytes(spare, codes, block * sites + site)
    for i in range(width):
        row = lanes(spare, table[site, 0, i])
        for letter in range(1, letters):
            row = choose(code, letter, row, table[site, letter, i])
        store(spare, i, row)
    return spare


@inlined
def _expand(env: Any, bond: int, row: Any, dim: int, out: Any, parts: int) -> None:
    """out = env ⊗ row."""
    for i in range(bond):
        if parts == 1:
            x = load(env, i)
            for s in range(dim):
                store(out, i * dim + s, x * load(row, s))
        else:
            x, y = load(env, 2 * i), load(env, 2 * i + 1)
            for s in range(dim):
                # Loading the row twice is cheaper than the registers to keep it.
                store(out, 2 * (i * dim + s), x * load(row, 2 * s) - y * load(row, 2 * s + 1))
                store(out, 2 * (i * dim + s) + 1, x * load(row, 2 * s + 1) + y * load(row, 2 * s))


@inlined
def _product(matrix: Any, down: int, across: int, m: int, n: int, x: Any, out: Any, parts: int) -> None:
    """out_i = Σ_j matrix[i·down + j·across] x_j for i < m and j < n."""
    if parts == 1:
        # Two rows at a time keep the multipliers busy; an odd last row is done twice.
        for i in range(0, m, 2):
            other = min(i + 1, m - 1)
            first, second = lanes(x, 0), lanes(x, 0)
            for j in range(n):
                value = load(x, j)
                first = first + value * matrix[i * down + j * across]
                second = second + value * matrix[other * down + j * across]
            store(out, i, first)
            store(out, other, second)
    else:
        for i in range(m):
            re, im = lanes(x, 0), lanes(x, 0)
            for j in range(n):
                a, b = matrix[2 * (i * down + j * across)], matrix[2 * (i * down + j * across) + 1]
                # One part at a time, so that sixteen registers are enough.
                u = load(x, 2 * j)
                re, im = re + u * a, im + u * b
                w = load(x, 2 * j + 1)
                re, im = re - w * b, im + w * a
            store(out, 2 * i, re)
            store(out, 2 * i + 1, im)


@inlined
def _accumulate(sums: Any, x: Any, m: int, y: Any, n: int, parts: int) -> None:
    """sums[i, j] += Σ_shots x_i y_j."""
    for i in range(m):
        if parts == 1:
            u = load(x, i)
            for j in range(n):
                add_products(sums, i * n + j, u, load(y, j))
        else:
            u, w = load(x, 2 * i), load(x, 2 * i + 1)
            for j in range(n):
                add_complex_products(sums, 2 * (i * n + j), u, w, shifted(y, 2 * j * WIDTH))


@inlined
def _accumulate_wide(sums: Any, x: Any, m: int, y: Any, n: int, turned: Any) -> None:
    """The same for real x and y and an even m, with j along the lanes: sums is (⌈n/WIDTH⌉, m, WIDTH).

    Keeping PARTIAL lanes for every entry of a large matrix would overflow the cache.
    """
    for group in range((n + WIDTH - 1) // WIDTH):
        for j in range(min(WIDTH, n - group * WIDTH)):
            for lane in range(WIDTH):
                turned[lane * WIDTH + j] = y[(group * WIDTH + j) * WIDTH + lane]
        for i in range(0, m, 2):
            first, second = load(sums, group * m + i), load(sums, group * m + i + 1)
            for lane in range(WIDTH):
                row = load(turned, lane)
                first = first + row * x[i * WIDTH + lane]
                second = second + row * x[(i + 1) * WIDTH + lane]
            store(sums, group * m + i, first)
            store(sums, group * m + i + 1, second)


@inlined
def _is_wide(m: int, n: int, parts: int) -> bool:
    return parts == 1 and n > WIDTH // 2 and m % 2 == 0


@inlined
def _dot(x: Any, step: int, y: Any, n: int, parts: int) -> Any:
    """Σ_j x_(j·step) y_j as (real, imaginary)."""
    re, im = lanes(x, 0), lanes(x, 0)
    for j in range(n):
        if parts == 1:
            re = re + load(x, j * step) * load(y, j)
        else:
            a, b = load(x, 2 * j * step), load(x, 2 * j * step + 1)
            u, w = load(y, 2 * j), load(y, 2 * j + 1)
            re, im = re + a * u - b * w, im + a * w + b * u
    return re, im


@inlined
def _square(x: Any, rows: int) -> Any:
    total = lanes(x, _TINY)
    for i in range(rows):
        total = total + load(x, i) * load(x, i)
    return total


@inlined
def _scale(x: Any, rows: int, factor: Any) -> None:
    for i in range(rows):
        store(x, i, load(x, i) * factor)


@inlined
def _flush(sums: Any, out: Any, start: int, count: int) -> None:
    """Fold the lanes of `count` sums into `out` from `start` on, and clear them."""
    for i in range(count):
        total = 0.0
        for lane in range(PARTIAL):
            total += sums[i * PARTIAL + lane]
            sums[i * PARTIAL + lane] = 0
        out[start + i] = total


@kernel
def advance(
    values: Any,
    codes: Any,
    table: Any,
    site: int,
    tensor: Any,
    env: Any,
    out: Any,
    scratch: Any,
    first: int,
    last: int,
) -> None:
    """Carry unit environments (blocks, 2·left, WIDTH) over a (left, q, 2·right) tensor into `out`."""
    left, dim, right = tensor.shape[0], tensor.shape[1], tensor.shape[2] // 2
    spare = address(scratch)
    wide = shifted(spare, 2 * dim * WIDTH)
    for block in range(first, last):
        row = _rows(values, codes, table, block, site, spare)
        _expand(shifted(address(env), block * 2 * left * WIDTH), left, row, dim, wide, 2)
        new = shifted(address(out), block * 2 * right * WIDTH)
        _product(address(tensor), 1, right, right, left * dim, wide, new, 2)
        _scale(new, 2 * right, 1 / root(_square(new, 2 * right)))


@kernel
def bond_gradient(
    values: Any,
    codes: Any,
    table: Any,
    site: int,
    neighbour: int,
    theta: Any,
    left: Any,
    right: Any,
    weights: Any,
    smoothing: float,
    out: Any,
    scratch: Any,
    first: int,
    last: int,
) -> None:
    """out[chunk] = Σ w·a bᵀ·conj(ψ)/(|ψ|² + smoothing) for theta (states, m, 2·n), flattened."""
    states, m, n = theta.shape[0], theta.shape[1], theta.shape[2] // 2
    dim, blocks, chunks = table.shape[2] // 2, left.shape[0], out.shape[0]
    spare = address(scratch)
    a = shifted(spare, 2 * dim * WIDTH)
    b = shifted(a, 2 * m * WIDTH)
    work = shifted(b, 2 * n * WIDTH)
    psi = shifted(work, 2 * states * m * WIDTH)
    sums = shifted(psi, 2 * states * WIDTH)
    for i in range(theta.size * PARTIAL):
        sums[i] = 0
    for chunk in range(first, last):
        for block in range(blocks * chunk // chunks, blocks * (chunk + 1) // chunks):
            row = _rows(values, codes, table, block, site, spare)
            _expand(shifted(address(left), block * left.shape[1] * WIDTH), m // dim, row, dim, a, 2)
            row = _rows(values, codes, table, block, neighbour, spare)
            _expand(shifted(address(right), block * right.shape[1] * WIDTH), n // dim, row, dim, b, 2)
            _product(address(theta), n, 1, states * m, n, b, work, 2)
            total = lanes(spare, smoothing + _TINY)
            for state in range(states):
                re, im = _dot(shifted(work, 2 * state * m * WIDTH), 1, a, m, 2)
                store(psi, 2 * state, re)
                store(psi, 2 * state + 1, im)
                total = total + re * re + im * im
            factor = load(address(weights), block) / total
            for state in range(states):
                store(psi, 2 * state, load(psi, 2 * state) * factor)
                store(psi, 2 * state + 1, 0 - load(psi, 2 * state + 1) * factor)
            _expand(psi, states, a, m, work, 2)
            _accumulate(sums, work, states * m, b, n, 2)
        _flush(sums, out[chunk], 0, theta.size)


@kernel
def likelihood(
    values: Any,
    codes: Any,
    table: Any,
    tensors: Any,
    bonds: Any,
    parts: int,
    weights: Any,
    log_floor: float,
    exact: bool,
    logs: Any,
    blurred: Any,
    out: Any,
    scratch: Any,
    first: int,
    last: int,
) -> None:
    """A forward and a backward pass over padded tensors (sites, bond, q, parts·bond).

    Writes ln(p + floor) to `logs`; a p of 0 is raised to a tiny number unless `exact`.
    If `out` has columns, out[chunk] gets Σ w·p/(p + floor)·∂ ln(chain)/∂A
    for each site's unpadded tensor in turn. If `blurred` has entries, it gets the mean over sites of
    the factor by which p changes when that site alone is depolarised.
    """
    sites, most, dim = tensors.shape[0], tensors.shape[1], tensors.shape[2]
    blocks, chunks, stride = weights.shape[0], out.shape[0], parts * most * WIDTH
    spare = address(scratch)
    wide = shifted(spare, parts * dim * WIDTH)
    back = shifted(wide, dim * stride)
    scales = shifted(back, stride)
    envs = shifted(scales, (sites + 1) * WIDTH)
    turned = shifted(envs, (sites + 1) * stride)
    sums = shifted(turned, WIDTH * WIDTH)
    for i in range(WIDTH * WIDTH + out.shape[1] * PARTIAL):
        turned[i] = 0
    store(envs, 0, lanes(spare, 1))
    store(envs, parts - 1, lanes(spare, 2 - parts))
    for chunk in range(first, last):
        for block in range(blocks * chunk // chunks, blocks * (chunk + 1) // chunks):
            exponent = lanes(spare, 0)
            for k in range(sites):
                tensor, new = (
                    shifted(address(tensors), k * most * dim * most * parts),
                    shifted(envs, (k + 1) * stride),
                )
                row = _rows(values, codes, table, block, k, spare)
                _expand(shifted(envs, k * stride), bonds[k], row, dim, wide, parts)
                _product(tensor, 1, most, bonds[k + 1], bonds[k] * dim, wide, new, parts)
                scale, power = binary_scale(_square(new, parts * bonds[k + 1]))
                _scale(new, parts * bonds[k + 1], scale)
                store(scales, k, scale)
                exponent += power
            store(scales, sites, exponent)
            end = shifted(envs, sites * stride)
            for lane in range(WIDTH):
                re, im = np.float64(end[lane]), np.float64(end[WIDTH + lane]) if parts == 2 else 0.0
                square = re * re + im * im + _TINY
                log = parts * (0.5 * math.log(square) + math.log(2.0) * scales[sites * WIDTH + lane])
                log, factor = -np.inf if exact and re == im == 0 else log, weights[block, lane] / square
                if log_floor > log - _NEGLIGIBLE:
                    ratio = math.exp(min(log_floor - log, _NEGLIGIBLE))
                    log, factor = max(log + math.log1p(ratio), log_floor), factor / (1 + ratio)
                logs[block, lane] = log
                back[lane] = re * factor
                if parts == 2:
                    back[WIDTH + lane] = -im * factor
            if out.shape[1] == 0 and blurred.size == 0:
                continue
            offset, blur = out.shape[1], lanes(spare, 0)
            for k in range(sites - 1, -1, -1):
                tensor, env = (
                    shifted(address(tensors), k * most * dim * most * parts),
                    shifted(envs, k * stride),
                )
                m, n = bonds[k] * dim, bonds[k + 1]
                row = _rows(values, codes, table, block, k, spare)
                _scale(back, parts * n, load(scales, k))
                if out.shape[1]:
                    offset -= parts * m * n
                    _expand(env, bonds[k], row, dim, wide, parts)
                    if _is_wide(m, n, parts):
                        _accumulate_wide(shifted(sums, offset * PARTIAL), wide, m, back, n, turned)
                    else:
                        _accumulate(shifted(sums, offset * PARTIAL), wide, m, back, n, parts)
                _product(tensor, most, 1, m, n, back, wide, parts)
                if blurred.size:
                    for s in range(dim if parts == 2 else 1):
                        x, y = _dot(shifted(wide, parts * s * WIDTH), dim, env, bonds[k], parts)
                        blur = blur + ((x * x + y * y) / dim if parts == 2 else x * load(row, 0))
                for i in range(bonds[k]):
                    x, y = _dot(shifted(wide, parts * i * dim * WIDTH), 1, row, dim, parts)
                    store(back, parts * i + parts - 1, y)
                    store(back, parts * i, x)
            if blurred.size:
                store(address(blurred), block, blur / sites)
        offset = 0
        for k in range(sites if out.shape[1] else 0):
            m, n, own = bonds[k] * dim, bonds[k + 1], shifted(sums, offset * PARTIAL)
            if _is_wide(m, n, parts):
                for i in range(m):
                    for j in range(n):
                        place = (j // WIDTH * m + i) * WIDTH + j % WIDTH
                        out[chunk, offset + i * n + j], own[place] = own[place], 0
            else:
                _flush(own, out[chunk], offset, parts * m * n)
            offset += parts * m * n
