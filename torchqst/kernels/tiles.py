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

from torchqst.kernels.simd import LINE, address, inlined, kernel, load_line, shifted, store_line, summed

TILE = 4
_TINY = 1e-36  # Keeps the inverse of a length finite.


def tiled(matrices: np.ndarray) -> np.ndarray:
    """The tiles (count, 5) of records whose matrices have these numbers (records,)."""
    counts = np.bincount(matrices)
    sizes, order = (
        -(-counts // TILE),
        np.argsort(matrices.astype(np.min_scalar_type(len(counts))), kind="stable"),
    )
    records, gaps = np.full(TILE * sizes.sum(), len(matrices)), TILE * sizes - counts
    records[np.arange(len(matrices)) + (gaps.cumsum() - gaps).repeat(counts)] = order
    tiles = np.column_stack([records.reshape(-1, TILE), np.arange(len(counts)).repeat(sizes)])
    return tiles.astype(np.uint16 if tiles.max() < 2**16 else np.uint32)


@inlined
def _places(rows: Any, width: int, tile: Any) -> Any:
    """Pointers to a tile's four rows."""
    first, second = shifted(rows, tile[0] * width), shifted(rows, tile[1] * width)
    return first, second, shifted(rows, tile[2] * width), shifted(rows, tile[3] * width)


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
        a, b, c, d = line * x[0][0], line * x[1][0], line * x[2][0], line * x[3][0]
        for i in range(1, m):
            line = load_line(matrix, i * n + j)
            a, b, c, d = a + line * x[0][i], b + line * x[1][i], c + line * x[2][i], d + line * x[3][i]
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
    m, n, width = (len(known), LINE, LINE) if len(known) else (table.shape[1], table.shape[2], env.shape[1])
    rows = address(env)
    for k in range(len(tiles)):
        tile = shifted(address(tiles), k * (TILE + 1))
        places, matrix = _places(rows, width, tile), shifted(address(table), tile[TILE] * m * n)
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
    m, n, width = (
        (len(known), LINE, LINE) if len(known) else (slopes.shape[1], slopes.shape[2], back.shape[1])
    )
    size, across = (m, n) if len(known) else (turned.shape[1], turned.shape[2])
    rows, y = address(back), address(spare)
    for v in range(len(scales)):
        for j in range(v * width, v * width + n, LINE):
            store_line(rows, j, load_line(rows, j) * scales[v])
    for k in range(len(tiles)):
        tile, x = shifted(address(tiles), k * (TILE + 1)), shifted(address(saved), k * TILE * m)
        places, sums = _places(rows, width, tile), shifted(address(slopes), tile[TILE] * m * n)
        for j in range(0, n, LINE):
            a, b = load_line(places[0], j), load_line(places[1], j)
            c, d = load_line(places[2], j), load_line(places[3], j)
            for i in range(m):
                line = (
                    load_line(sums, i * n + j) + a * x[i] + b * x[m + i] + c * x[2 * m + i] + d * x[3 * m + i]
                )
                store_line(sums, i * n + j, line)
        # One line is read whole before it is written, and needs no copy.
        matrix = shifted(address(turned), tile[TILE] * size * across)
        _product(places if len(known) else _copied(places, size, y), size, matrix, across, places)


@kernel
def dots(env: Any, table: Any, rows: Any, out: Any) -> None:
    """out[v] = env[v] · table[rows[v]], for a table (count, n) no wider than env."""
    n, width, ours, theirs = table.shape[1], env.shape[1], address(env), address(table)
    for v in range(len(rows)):
        total = load_line(ours, v * width) * load_line(theirs, rows[v] * n)
        for j in range(LINE, n, LINE):
            total += load_line(ours, v * width + j) * load_line(theirs, rows[v] * n + j)
        out[v] = summed(total)


@kernel
def exchange(env: Any, table: Any, rows: Any, factors: Any, sums: Any) -> None:
    """env[v] = factors[v]·table[rows[v]], after adding factors[v]·env[v] to sums[rows[v]], if any."""
    n, width, ours, theirs, totals = table.shape[1], env.shape[1], address(env), address(table), address(sums)
    for v in range(len(rows)):
        for j in range(0, n, LINE):
            place = rows[v] * n + j
            if len(sums):
                store_line(
                    totals, place, load_line(totals, place) + load_line(ours, v * width + j) * factors[v]
                )
            store_line(ours, v * width + j, load_line(theirs, place) * factors[v])
