import numpy as np
import pytest

from cablescale.core.files.sheet import read_sheet
from cablescale.core.files.textfile import MAX_LINE, MAX_ROWS
from cablescale.errors import CablescaleError


def first_column(text):
    return read_sheet(text, lambda cells: len(cells) == 2 and cells[1] == "b").numbers(0)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("a;b\n1.250;0,5\n", [1250]),
        ("a;b\n1,250;0,5\n", [1.25]),
        ('a,b\n"1,250",0.5\n', [1250]),
        ("a,b\n1.250,1\n", [1.25]),
        ("a;b\n1.234.567,5;1\n1 250,5;1\n", [1234567.5, 1250.5]),
        ("a\tb\n\u22121.5e3\t1\nn/a\t1\n", [-1500, np.nan]),
        ("a (m),b\n12 m,1\n3.5m,1\n7,1\n", [12, 3.5, 7]),
        ("a;b\n9,250;1\n-0,250;1\n", [9.25, -0.25]),
        ("# a b\n  1.5   2\n# remark\n2.5 3\n", [1.5, 2.5]),
        ("a,b\n1,2\n,\na,b\n3,4\nTotal,6\n", [1, 3]),
    ],
)
def test_numbers_are_read_as_the_file_means_them(text, expected):
    np.testing.assert_array_equal(first_column(text), expected)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a;b\n1,250;3\n", "line 2: a '1,250' could be a decimal or thousands"),
        ("title\n\na,b\n1,2\n#DIV/0!,2\n", "line 5: a '#DIV/0!' is not a number"),
        ("a (m),b\n12 km,1\n", "'12 km' is not a number"),
        ("a,b\n1,5,2,5\n", "line 2 has 4 values under 2 column names"),
    ],
)
def test_doubtful_numbers_are_refused_with_their_line(text, message):
    with pytest.raises(CablescaleError, match=message):
        first_column(text)


def test_a_table_beyond_the_limits_is_refused():
    for text, message in [
        ("a,b\n" + "1,2\n" * (MAX_ROWS + 1), "over 1,000,000 rows"),
        ("a,b\n" + "1," * MAX_LINE, "a line of over 100,000 characters"),
        ("a,b" + "," * 50_000 + "\n1" * 1000, "over 20,000,000 cells"),
    ]:
        with pytest.raises(CablescaleError, match=message):
            read_sheet(text, lambda cells: cells[:2] == ["a", "b"])


def test_the_empty_rows_that_fill_a_spreadsheet_do_not_count():
    np.testing.assert_array_equal(first_column("a,b\n1,2\n" + ",\n" * 2**20), [1])
