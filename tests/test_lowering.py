"""Our shorter pipeline gives what Python gives, in each case that it lowers by itself."""

from typing import Annotated

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from stlt_gym.compiled import Array, inner_kernel, kernel
from stlt_gym.records import Record

SIZE = 4
INDICES = st.integers(-SIZE, SIZE - 1)
CUBE = np.arange(120.0).reshape(SIZE + 1, SIZE, SIZE + 2) + 0.5


class Row(Record):
    flag: bool
    table: Annotated[Array, np.float32, SIZE, SIZE + 1]
    line: Annotated[Array, SIZE]


@inner_kernel
def describe(array):
    return array[-1], array.size, len(array), array.strides[0]


@kernel
def index(cube, i, j, k):
    cube[k, i, j] = i  # converted to a float
    plane = cube[i]
    return cube[i, j, k], plane[j][k], plane.size, describe(cube[i, j]), cube[np.uint8(1), -1, 0]


@kernel
def fields(rows, i, j):
    row = rows[1]
    row.table[i, j], row.line[j] = 2.5, 7
    return row.table[j][i], row.table.size, describe(row.line), describe(row.table[i])


@kernel
def loops(start, stop, step):
    total, last = 0, -99
    for i in range(stop):
        for last in range(start, i):
            total += last
    for i in range(start, stop, step):
        total += 1000 * i
    span = range(start, stop)
    if step < 0:
        span = range(stop, start, step)
    for i in span:
        total += 100_000 * i
    return total, last


@kernel
def arithmetic(a, b, x):
    return a // b, a % b, a / b, x % b, x // b, x**2, a**3, a < x, (a > 0) & (b > 0), a << 2, -a * x


@pytest.mark.parametrize(
    "arrange", [np.array, np.asfortranarray, lambda cube: cube.copy()[:, ::-1]]
)
@given(INDICES, INDICES, INDICES)
def test_indexing(arrange, i, j, k):
    ours, theirs = arrange(CUBE), arrange(CUBE)
    theirs[k, i, j] = i
    row = theirs[i, j]
    expected = row[k], row[k], theirs[i].size, describe.py_func(row), theirs[1, -1, 0]
    assert index(ours, i, j, k) == expected
    assert (ours == theirs).all()


@given(INDICES, INDICES)
def test_arrays_in_records(i, j):
    rows = np.zeros(2, Row.dtype)
    rows["table"], rows["line"] = np.arange(SIZE * (SIZE + 1)).reshape(SIZE, -1), np.arange(SIZE)
    expected = rows.copy()
    table, line = expected["table"][1], expected["line"][1]
    table[i, j], line[j] = 2.5, 7
    described = describe.py_func(line), describe.py_func(table[i])
    assert fields(rows, i, j) == (table[j, i], table.size, *described)
    assert (rows == expected).all()


@given(st.integers(-5, 5), st.integers(-5, 5), st.sampled_from([-2, -1, 1, 3]))
def test_loops(start, stop, step):
    assert loops(start, stop, step) == loops.py_func(start, stop, step)


@given(st.integers(-99, 99), st.integers(-9, 9).filter(bool), st.integers(-40, 40))
def test_arithmetic(a, b, quarters):
    assert arithmetic(a, b, quarters / 4) == arithmetic.py_func(a, b, quarters / 4)
