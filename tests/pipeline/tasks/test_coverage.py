import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from cablescale.pipeline.tasks.coverage import Coverage, Stretch

SECOND = 10**9
stretches = st.builds(
    lambda reason, first, width, start, length: Stretch(
        reason, first, first + width, start * SECOND, (start + length) * SECOND
    ),
    st.sampled_from("ab"),
    *[st.integers(0, 5), st.integers(1, 3)] * 2,
)


def joined(rows):
    coverage = Coverage(step_ns=SECOND)
    coverage.add(rows)
    return coverage.rows()


def painted(rows):
    cells = np.zeros((2, 8, 8), bool)
    for row in rows:
        cells["ab".index(row.reason), row.first : row.stop, row.start_ns // SECOND : row.end_ns // SECOND] = True
    return cells


@settings(max_examples=200, deadline=None, derandomize=True, database=None)
@given(st.lists(stretches, max_size=12))
def test_joining_covers_the_same_cells_in_any_order(rows):
    np.testing.assert_array_equal(painted(joined(rows)), painted(rows))
    assert joined(rows) == joined(rows[::-1])


def test_a_month_of_tiles_becomes_one_row():
    coverage = Coverage(step_ns=5e6)
    for span in range(4320):
        coverage.add(
            Stretch("dead", first, first + 256, span * 600 * SECOND, (span + 1) * 600 * SECOND)
            for first in range(0, 5120, 256)
        )
    assert coverage.rows() == [Stretch("dead", 0, 5120, 0, 30 * 86_400 * SECOND)]
