"""Small dense arrays, for compiled loops. A `width` is a whole number of vectors."""

from __future__ import annotations

from edlmpc_ros.native.record import LANES, Floats


def fill(values: Floats, count: int, value: float) -> None:
    """Set the first values."""
    for i in range(count):
        values[i] = value


def copy(target: Floats, source: Floats, count: int) -> None:
    """Copy the first values."""
    i = 0
    while i + LANES <= count:
        target[i : i + LANES] = source[i : i + LANES]
        i += LANES
    for j in range(i, count):
        target[j] = source[j]


def dot(one: Floats, other: Floats, width: int) -> float:
    """Return the product of two rows."""
    total = one[0:LANES] * other[0:LANES]
    for i in range(LANES, width, LANES):
        total += one[i : i + LANES] * other[i : i + LANES]
    return sum(total)


def add_row(target: Floats, factor: float, row: Floats, width: int) -> None:
    """Add a multiple of a row."""
    for i in range(0, width, LANES):
        target[i : i + LANES] += factor * row[i : i + LANES]


def scale_row(target: Floats, factor: float, row: Floats, width: int) -> None:
    """Set a multiple of a row."""
    for i in range(0, width, LANES):
        target[i : i + LANES] = factor * row[i : i + LANES]


def add_products(
    target: Floats, scale: Floats, left: Floats, right: Floats, rows: int, count: int, width: int
) -> None:
    """Scale a matrix's rows and columns, and add left' right to its first `rows`, rounded up to 4.

    `left` and `right` have `count` rows. Four rows are summed at once, so that no addition waits
    for the last one, and zeros that `left` begins with are skipped.
    """
    for row in range(0, rows, 4):
        factors, first, last = left[row:], 0, count * width
        while first < last and not _any(factors[first:]):
            first += width
        for column in range(0, width, LANES):
            a, by, vectors = (
                target[row * width + column :],
                scale[column : column + LANES],
                right[column:],
            )
            b, c, d = a[width:], a[2 * width :], a[3 * width :]
            one, two = a[0:LANES] * by * scale[row], b[0:LANES] * by * scale[row + 1]
            three, four = c[0:LANES] * by * scale[row + 2], d[0:LANES] * by * scale[row + 3]
            for at in range(first, last, width):
                vector = vectors[at : at + LANES]
                one += factors[at] * vector
                two += factors[at + 1] * vector
                three += factors[at + 2] * vector
                four += factors[at + 3] * vector
            a[0:LANES], b[0:LANES], c[0:LANES], d[0:LANES] = one, two, three, four


def _any(four: Floats) -> bool:
    return abs(four[0]) + abs(four[1]) + (abs(four[2]) + abs(four[3])) != 0
