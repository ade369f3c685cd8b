"""One step along a chain in which each record picks its matrix from a table.

Records that share a matrix are taken four at a time, so that it is loaded once for them. A row of `tiles`
(count, 5) holds four records and their matrix. A spare record, whose rows are 0, fills up the last tile of
each matrix. Rows of `env`, `back` and the tables are filled up with zeros to a multiple of LINE.

On small matrices, loops of unknown length cost more than the arithmetic. So the length of the tuple `known`,
which the compiler sees, may give their size.
"""

import math
from typing import Any

import numpy as np

from torchqst.kernels.simd import (
    LINE,
    address,
    groups,
    inlined,
    kernel,
    load_line,
    shifted,
    store_line,
    summed,
)

TILE = 4
_TINY = 1e-36  # Keeps the inverse of a length finite.


def tiled(matrices: np.ndarray) -> np.ndarray:
    """The tiles (count, 5) of records whose matrices have these numbers (records,)."""
    counts = np.bincount(matrices)
    tile_counts = groups(counts, TILE)
    # NumPy sorts narrow integers by radix, which is faster.
    by_matrix = np.argsort(matrices.astype(np.min_scalar_type(len(counts))), kind="stable")
    gaps = TILE * tile_counts - counts
    gaps_before = (gaps.cumsum() - gaps).repeat(counts)
    spare_record = len(matrices)
    records = np.full(TILE * tile_counts.sum(), spare_record)
    records[np.arange(len(matrices)) + gaps_before] = by_matrix
    tiles = np.column_stack([records.reshape(-1, TILE), np.arange(len(counts)).repeat(tile_counts)])
    return tiles.astype(np.uint16 if tiles.max() < 2**16 else np.uint32)


@inlined
def _places(rows: Any, width: int, tile: Any) -> Any:
    """Pointers to a tile's four rows."""
    return (
        shifted(rows, tile[0] * width),
        shifted(rows, tile[1] * width),
        shifted(rows, tile[2] * width),
        shifted(rows, tile[3] * width),
    )


@inlined
def _copied(x: Any, size: int, out: Any) -> Any:
    """Pointers to copies (4, size) of four rows. Each write runs over into room that the next one fills."""
    for t in range(TILE):
        for i in range(0, size, LINE):
            store_line(out, t * size + i, load_line(x[t], i))
    return out, shifted(out, size), shifted(out, 2 * size), shifted(out, 3 * size)


@inlined
def _product(x: Any, m: int, matrix: Any, n: int, out: Any) -> None:
    """out = x @ matrix (m, n) for four rows."""
    for j in range(0, n, LINE):
        line = load_line(matrix, j)
        a = line * x[0][0]
        b = line * x[1][0]
        c = line * x[2][0]
        d = line * x[3][0]
        for i in range(1, m):
            line = load_line(matrix, i * n + j)
            a = a + line * x[0][i]
            b = b + line * x[1][i]
            c = c + line * x[2][i]
            d = d + line * x[3][i]
        store_line(out[0], j, a)
        store_line(out[1], j, b)
        store_line(out[2], j, c)
        store_line(out[3], j, d)


@kernel
def forward(env: Any, table: Any, tiles: Any, saved: Any, scales: Any, known: Any) -> None:
    """env[v] = env[v] @ table[its matrix] in place, for env (records + 1, widest) and table (matrices, m, n).

    `saved` (tiles·4·m + LINE,) gets the rows before the step. If there are `scales` (records,), each row is
    then brought to unit length, and its factor stored.
    """
    if len(known):
        m = len(known)
        n = width = LINE
    else:
        _, m, n = table.shape
        width = env.shape[1]
    rows = address(env)
    for k in range(len(tiles)):
        tile = shifted(address(tiles), k * (TILE + 1))
        places = _places(rows, width, tile)
        matrix = shifted(address(table), tile[TILE] * m * n)
        copies = _copied(places, m, shifted(address(saved), k * TILE * m))
        _product(places if len(known) else copies, m, matrix, n, places)
    for v in range(len(scales)):
        squares = load_line(rows, v * width) * load_line(rows, v * width)
        for j in range(v * width + LINE, v * width + n, LINE):
            squares += load_line(rows, j) * load_line(rows, j)
        scales[v] = 1 / math.sqrt(summed(squares) + np.float32(_TINY))
        for j in range(v * width, v * width + n, LINE):
            store_line(rows, j, load_line(rows, j) * scales[v])


@kernel
def backward(
    back: Any, turned: Any, tiles: Any, saved: Any, scales: Any, slopes: Any, spare: Any, known: Any
) -> None:
    """Carry derivatives (records + 1, widest) back over a `forward`, whose table transposed is `turned`.

    Those in the table are added to `slopes` (matrices, m, n). `spare` (4·n + LINE,) is room to work in.
    """
    if len(known):
        m = turned_rows = len(known)
        n = turned_columns = width = LINE
    else:
        _, m, n = slopes.shape
        _, turned_rows, turned_columns = turned.shape
        width = back.shape[1]
    rows = address(back)
    for v in range(len(scales)):
        for j in range(v * width, v * width + n, LINE):
            store_line(rows, j, load_line(rows, j) * scales[v])
    for k in range(len(tiles)):
        tile = shifted(address(tiles), k * (TILE + 1))
        x = shifted(address(saved), k * TILE * m)
        places = _places(rows, width, tile)
        sums = shifted(address(slopes), tile[TILE] * m * n)
        for j in range(0, n, LINE):
            a = load_line(places[0], j)
            b = load_line(places[1], j)
            c = load_line(places[2], j)
            d = load_line(places[3], j)
            for i in range(m):
                before = load_line(sums, i * n + j)
                after = before + a * x[i] + b * x[m + i] + c * x[2 * m + i] + d * x[3 * m + i]
                store_line(sums, i * n + j, after)
        matrix = shifted(address(turned), tile[TILE] * turned_rows * turned_columns)
        # One line is read whole before it is written, and needs no copy.
        sources = places if len(known) else _copied(places, turned_rows, address(spare))
        _product(sources, turned_rows, matrix, turned_columns, places)


@kernel
def dots(env: Any, table: Any, rows: Any, out: Any) -> None:
    """out[v] = env[v] · table[rows[v]], for a table (count, n) no wider than env."""
    n = table.shape[1]
    width = env.shape[1]
    env_start = address(env)
    table_start = address(table)
    for v in range(len(rows)):
        total = load_line(env_start, v * width) * load_line(table_start, rows[v] * n)
        for j in range(LINE, n, LINE):
            total += load_line(env_start, v * width + j) * load_line(table_start, rows[v] * n + j)
        out[v] = summed(total)


@kernel
def exchange(env: Any, table: Any, rows: Any, factors: Any, sums: Any) -> None:
    """env[v] = factors[v]·table[rows[v]], after adding factors[v]·env[v] to sums[rows[v]], if any."""
    n = table.shape[1]
    width = env.shape[1]
    env_start = address(env)
    table_start = address(table)
    sums_start = address(sums)
    for v in range(len(rows)):
        for j in range(0, n, LINE):
            in_table = rows[v] * n + j
            in_env = v * width + j
            if len(sums):
                total = load_line(sums_start, in_table) + load_line(env_start, in_env) * factors[v]
                store_line(sums_start, in_table, total)
            store_line(env_start, in_env, load_line(table_start, in_table) * factors[v])
