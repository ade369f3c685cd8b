"""Small linear algebra on a block of shots, which is compiled into the kernels of `contraction`.

Pointers address (rows, WIDTH) arrays with shots along the lanes. A complex number takes two rows,
real part first. `parts` is 2 for a complex chain of amplitudes and 1 for a real chain of operators.

Numba notices a change only in a kernel's own file. After editing this one, delete the `*.nbi` files.
"""

from typing import Any

from torchqst.kernels.simd import (
    PARTIAL,
    WIDTH,
    add_complex_products,
    add_products,
    address,
    choose,
    inlined,
    lanes,
    load,
    load_bytes,
    shifted,
    store,
)

TINY = 1e-24  # Keeps a division by |ψ|² finite, and is far below single precision's rounding of it.


@inlined
def site_rows(values: Any, codes: Any, table: Any, block: int, site: int, spare: Any) -> Any:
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
def expand(env: Any, bond: int, row: Any, dim: int, out: Any, parts: int) -> None:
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
def product(matrix: Any, down: int, across: int, m: int, n: int, x: Any, out: Any, parts: int) -> None:
    """out_i = Σ_j matrix[i·down + j·across] x_j for i < m and j < n."""
    if parts == 1:
        # Two rows at a time keep the multipliers busy; an odd last row is done twice.
        for i in range(0, m, 2):
            other = min(i + 1, m - 1)
            first = lanes(x, 0)
            second = lanes(x, 0)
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
                entry = 2 * (i * down + j * across)
                a, b = matrix[entry], matrix[entry + 1]
                # One part at a time, so that sixteen registers are enough.
                u = load(x, 2 * j)
                re = re + u * a
                im = im + u * b
                w = load(x, 2 * j + 1)
                re = re - w * b
                im = im + w * a
            store(out, 2 * i, re)
            store(out, 2 * i + 1, im)


@inlined
def accumulate(sums: Any, x: Any, m: int, y: Any, n: int, parts: int) -> None:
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
def accumulate_wide(sums: Any, x: Any, m: int, y: Any, n: int, turned: Any) -> None:
    """The same for real x and y and an even m, with j along the lanes: sums is (⌈n/WIDTH⌉, m, WIDTH).

    Keeping PARTIAL lanes for every entry of a large matrix would overflow the cache.
    """
    for group in range((n + WIDTH - 1) // WIDTH):
        for j in range(min(WIDTH, n - group * WIDTH)):
            for lane in range(WIDTH):
                turned[lane * WIDTH + j] = y[(group * WIDTH + j) * WIDTH + lane]
        for i in range(0, m, 2):
            first = load(sums, group * m + i)
            second = load(sums, group * m + i + 1)
            for lane in range(WIDTH):
                row = load(turned, lane)
                first = first + row * x[i * WIDTH + lane]
                second = second + row * x[(i + 1) * WIDTH + lane]
            store(sums, group * m + i, first)
            store(sums, group * m + i + 1, second)


@inlined
def is_wide(m: int, n: int, parts: int) -> bool:
    """Whether the sums for an (m, n) matrix are kept as `accumulate_wide` keeps them."""
    return parts == 1 and n > WIDTH // 2 and m % 2 == 0


@inlined
def dot(x: Any, step: int, y: Any, n: int, parts: int) -> Any:
    """Σ_j x_(j·step) y_j as (real, imaginary)."""
    re, im = lanes(x, 0), lanes(x, 0)
    for j in range(n):
        if parts == 1:
            re = re + load(x, j * step) * load(y, j)
        else:
            a, b = load(x, 2 * j * step), load(x, 2 * j * step + 1)
            u, w = load(y, 2 * j), load(y, 2 * j + 1)
            re = re + a * u - b * w
            im = im + a * w + b * u
    return re, im


@inlined
def squared_norm(x: Any, rows: int) -> Any:
    """Σ x_i², never quite 0."""
    total = lanes(x, TINY)
    for i in range(rows):
        total = total + load(x, i) * load(x, i)
    return total


@inlined
def multiply(x: Any, rows: int, factor: Any) -> None:
    """x *= factor."""
    for i in range(rows):
        store(x, i, load(x, i) * factor)


@inlined
def flush(sums: Any, out: Any, start: int, count: int) -> None:
    """Fold the lanes of `count` sums into `out` from `start` on, and clear them."""
    for i in range(count):
        total = 0.0
        for lane in range(PARTIAL):
            total += sums[i * PARTIAL + lane]
            sums[i * PARTIAL + lane] = 0
        out[start + i] = total


@inlined
def flush_wide(sums: Any, out: Any, start: int, m: int, n: int) -> None:
    """Move the (m, n) sums of `accumulate_wide` into `out` from `start` on, and clear them."""
    for i in range(m):
        for j in range(n):
            place = (j // WIDTH * m + i) * WIDTH + j % WIDTH
            out[start + i * n + j] = sums[place]
            sums[place] = 0
