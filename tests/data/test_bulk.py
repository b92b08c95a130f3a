"""The array path for large CSV files against the cell-by-cell one."""

from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from torchdec.data.readers import bulk, grid
from torchdec.data.table import SEPARATOR, ReadOptions

ROWS = "".join(f'{i}.5,"é, ""{i % 3}""", {i % 2}\n' for i in range(110))
CELLS = st.sampled_from(
    ["1", "-2.5", "", " 7", "x y ", '" a,b"', '""', '"a""b"', 'a"b', ' "c"', '"d\ne"', '"', "#"]
)
LINES = st.lists(CELLS, min_size=3, max_size=3).map(",".join) | st.sampled_from(
    ["a,b,c", "", "# c", "1,2", "1,2,3,"]
)


def outcome(text, ends):
    with pytest.MonkeyPatch.context() as patch:
        for name, value in (("_END_LINES", ends), ("_END_CHARACTERS", 10), ("_BLOCK_CHARACTERS", 60)):
            patch.setattr(bulk, name, value)
        try:
            table = grid.read_delimited(text, Path("t"), ReadOptions())
        except ValueError as error:
            return str(error)
    return table.names, table.notes, table.origin.lines.tolist(), [column.text for column in table.columns]


@settings(max_examples=40, deadline=None)
@given(st.lists(LINES, max_size=3))
def test_both_paths_agree(lines):
    text = "Title\na,b,c\n" + ROWS + "".join(line + "\n" for line in lines) + ROWS + "\n(some rows)\n"
    assert outcome(text, 105) == outcome(text, 1000)


def test_only_the_ends_of_a_regular_file_go_cell_by_cell(monkeypatch):
    counts, join = [], grid.join_columns
    monkeypatch.setattr(grid, "join_columns", lambda rows, *a: join(counts.extend(rows) or counts, *a))
    assert len(outcome("a,b,c\n" + ROWS * 9, 105)[2]) == 990 and len(counts) < 220


@settings(max_examples=100)
@given(
    st.lists(
        st.text("0123456789.-", max_size=4) | st.from_regex(r"-?[0-9]{0,9}\.[0-9]{1,8}", fullmatch=True),
        min_size=1,
        max_size=4,
    )
)
def test_short_decimals_are_floats_to_the_last_bit(cells):
    numbers = bulk.short_decimals(SEPARATOR.join(cells))
    try:
        expected = np.array([float(cell or "nan") for cell in cells])
    except ValueError:
        assert numbers is None
    else:
        if max(sum(map(str.isdigit, cell)) for cell in cells) <= 15 or numbers is not None:
            assert_array_equal(numbers, expected)


@pytest.mark.parametrize("cells", [["0", "9", "4"], ["1", "-", "2"], ["1", "", ""], ["1", "234"], ["7"]])
def test_cells_of_one_digit_are_told_from_their_lookalikes(cells):
    expected = None if "-" in cells else [float(cell or "nan") for cell in cells]
    assert_array_equal(bulk.short_decimals(SEPARATOR.join(cells)), expected)
