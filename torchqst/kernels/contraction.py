"""The fused CPU kernels. Each takes a block of shots through a whole computation in cache.

Pointers and `parts` are as in `blocks`. Chunks of blocks are summed separately, so that no sum depends on
the number of threads.
"""

import math
from typing import Any

import numpy as np

from torchqst.kernels.blocks import (
    TINY,
    accumulate,
    accumulate_wide,
    dot,
    expand,
    flush,
    flush_wide,
    is_wide,
    multiply,
    product,
    site_rows,
    squared_norm,
)
from torchqst.kernels.simd import (
    PARTIAL,
    WIDTH,
    address,
    binary_scale,
    inlined,
    kernel,
    lanes,
    load,
    root,
    shifted,
    store,
)

_NEGLIGIBLE = 30.0  # A term this many nats below another changes their sum by 1e-13.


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
    left, dim = tensor.shape[:2]
    right = tensor.shape[2] // 2
    spare = address(scratch)
    wide = shifted(spare, 2 * dim * WIDTH)
    for block in range(first, last):
        row = site_rows(values, codes, table, block, site, spare)
        expand(shifted(address(env), block * 2 * left * WIDTH), left, row, dim, wide, 2)
        new = shifted(address(out), block * 2 * right * WIDTH)
        product(address(tensor), 1, right, right, left * dim, wide, new, 2)
        multiply(new, 2 * right, 1 / root(squared_norm(new, 2 * right)))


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
    states, m = theta.shape[:2]
    n = theta.shape[2] // 2
    dim = table.shape[2] // 2
    blocks = left.shape[0]
    chunks = out.shape[0]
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
            row = site_rows(values, codes, table, block, site, spare)
            expand(shifted(address(left), block * left.shape[1] * WIDTH), m // dim, row, dim, a, 2)
            row = site_rows(values, codes, table, block, neighbour, spare)
            expand(shifted(address(right), block * right.shape[1] * WIDTH), n // dim, row, dim, b, 2)
            product(address(theta), n, 1, states * m, n, b, work, 2)
            total = lanes(spare, smoothing + TINY)
            for state in range(states):
                re, im = dot(shifted(work, 2 * state * m * WIDTH), 1, a, m, 2)
                store(psi, 2 * state, re)
                store(psi, 2 * state + 1, im)
                total = total + re * re + im * im
            factor = load(address(weights), block) / total
            for state in range(states):
                store(psi, 2 * state, load(psi, 2 * state) * factor)
                store(psi, 2 * state + 1, 0 - load(psi, 2 * state + 1) * factor)
            expand(psi, states, a, m, work, 2)
            accumulate(sums, work, states * m, b, n, 2)
        flush(sums, out[chunk], 0, theta.size)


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
    sites, most, dim = tensors.shape[:3]
    blocks = weights.shape[0]
    chunks, entries = out.shape
    stride = parts * most * WIDTH  # From one environment to the next.
    tensor_size = most * dim * most * parts

    spare = address(scratch)
    wide = shifted(spare, parts * dim * WIDTH)
    back = shifted(wide, dim * stride)
    scales = shifted(back, stride)  # One row for each site, then the sum of their exponents.
    envs = shifted(scales, (sites + 1) * WIDTH)
    turned = shifted(envs, (sites + 1) * stride)
    sums = shifted(turned, WIDTH * WIDTH)
    # Clear `turned`, and the sums that follow it.
    for i in range(WIDTH * WIDTH + entries * PARTIAL):
        turned[i] = 0
    store(envs, 0, lanes(spare, 1))
    if parts == 2:
        store(envs, 1, lanes(spare, 0))

    for chunk in range(first, last):
        for block in range(blocks * chunk // chunks, blocks * (chunk + 1) // chunks):
            # Forward, keeping every environment and the power of two that rescaled it.
            exponent = lanes(spare, 0)
            for k in range(sites):
                tensor = shifted(address(tensors), k * tensor_size)
                new = shifted(envs, (k + 1) * stride)
                row = site_rows(values, codes, table, block, k, spare)
                expand(shifted(envs, k * stride), bonds[k], row, dim, wide, parts)
                product(tensor, 1, most, bonds[k + 1], bonds[k] * dim, wide, new, parts)
                scale, power = binary_scale(squared_norm(new, parts * bonds[k + 1]))
                multiply(new, parts * bonds[k + 1], scale)
                store(scales, k, scale)
                exponent += power
            store(scales, sites, exponent)

            end = shifted(envs, sites * stride)
            exponents = shifted(scales, sites * WIDTH)
            _close(end, exponents, parts, weights, block, log_floor, exact, logs, back)
            if entries == 0 and blurred.size == 0:
                continue

            # Backward, with `back` as the derivative in the environment after site k.
            offset = entries
            blur = lanes(spare, 0)
            for k in range(sites - 1, -1, -1):
                tensor = shifted(address(tensors), k * tensor_size)
                env = shifted(envs, k * stride)
                m = bonds[k] * dim
                n = bonds[k + 1]
                row = site_rows(values, codes, table, block, k, spare)
                multiply(back, parts * n, load(scales, k))
                if entries:
                    offset -= parts * m * n
                    expand(env, bonds[k], row, dim, wide, parts)
                    if is_wide(m, n, parts):
                        accumulate_wide(shifted(sums, offset * PARTIAL), wide, m, back, n, turned)
                    else:
                        accumulate(shifted(sums, offset * PARTIAL), wide, m, back, n, parts)
                product(tensor, most, 1, m, n, back, wide, parts)
                if blurred.size:
                    # Amplitudes are averaged over the levels. An operator keeps only its identity part.
                    for s in range(dim if parts == 2 else 1):
                        re, im = dot(shifted(wide, parts * s * WIDTH), dim, env, bonds[k], parts)
                        blurred_here = (re * re + im * im) / dim if parts == 2 else re * load(row, 0)
                        blur = blur + blurred_here
                for i in range(bonds[k]):
                    re, im = dot(shifted(wide, parts * i * dim * WIDTH), 1, row, dim, parts)
                    # A real chain has one row, where `re` overwrites `im`. That saves a branch.
                    store(back, parts * i + parts - 1, im)
                    store(back, parts * i, re)
            if blurred.size:
                store(address(blurred), block, blur / sites)
        if entries:
            _flush_sites(sums, out[chunk], bonds, sites, dim, parts)


@inlined
def _close(
    end: Any,
    exponents: Any,
    parts: int,
    weights: Any,
    block: int,
    log_floor: float,
    exact: bool,
    logs: Any,
    back: Any,
) -> None:
    """From a block's chains, end·2**exponents, write its `logs` and start the derivative `back`."""
    for lane in range(WIDTH):
        re = np.float64(end[lane])
        im = np.float64(end[WIDTH + lane]) if parts == 2 else 0.0
        square = re * re + im * im + TINY
        log = parts * (0.5 * math.log(square) + math.log(2.0) * exponents[lane])
        if exact and re == im == 0:
            log = -np.inf
        factor = weights[block, lane] / square
        if log_floor > log - _NEGLIGIBLE:
            ratio = math.exp(min(log_floor - log, _NEGLIGIBLE))
            log = max(log + math.log1p(ratio), log_floor)
            factor = factor / (1 + ratio)
        logs[block, lane] = log
        back[lane] = re * factor
        if parts == 2:
            back[WIDTH + lane] = -im * factor


@inlined
def _flush_sites(sums: Any, out: Any, bonds: Any, sites: int, dim: int, parts: int) -> None:
    """Move the gradient of each site in turn from `sums` into `out`."""
    offset = 0
    for k in range(sites):
        m = bonds[k] * dim
        n = bonds[k + 1]
        own = shifted(sums, offset * PARTIAL)
        if is_wide(m, n, parts):
            flush_wide(own, out, offset, m, n)
        else:
            flush(own, out, offset, parts * m * n)
        offset += parts * m * n
