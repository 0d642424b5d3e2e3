from itertools import product

import pandas as pd
import pytest

from popfit.data.reader import read_data
from popfit.errors import InputError


def table(cells, delimiter=";"):
    return f"t{delimiter}N\n" + "".join(f'{time}{delimiter}"{cell}"\n' for time, cell in enumerate(cells))


@pytest.mark.parametrize(
    ("cells", "delimiter", "expected"),
    [
        (["1e3", "1.5E-2", "+4", ".5", "5.", "−2", "１２"], ",", [1000, 0.015, 4, 0.5, 5, -2, 12]),
        (["1,234.5", "1,200"], ",", [1234.5, 1200]),
        (["950", "1,200"], ",", [950, 1200]),
        (["1.234", "5"], ",", [1.234, 5]),
        (["1.234,5", "1.200"], ";", [1234.5, 1200]),
        (["1.234.567", "1.200"], ";", [1234567, 1200]),
        (["0,125", "1,200", "2,5e3"], ";", [0.125, 1.2, 2500]),
        (["1,125", "7,200"], ";", [1.125, 7.2]),
        (["1 234,5", "12\u202f000", "3\xa0000"], ";", [1234.5, 12000, 3000]),
        (["1'234.5", "12’000"], ";", [1234.5, 12000]),
        (["1.125", "7.200"], "\t", [1.125, 7.2]),
    ],
)
def test_conventions(read, cells, delimiter, expected):
    assert read(table(cells, delimiter)).value.tolist() == expected


@pytest.mark.parametrize(("cell", "delimiter"), [("1.200", ";"), ("1,200", ";"), ("1,200", "\t")])
def test_thousands_or_decimals_is_asked(read, cell, delimiter):
    content = table(["950", cell], delimiter)
    with pytest.raises(InputError, match=r"row 3, column 'N'.*decimal ="):
        read(content)
    assert read(content, decimal=cell[1]).value.tolist() == [950, 1.2]
    assert read(content, decimal="." if cell[1] == "," else ",").value.tolist() == [950, 1200]


def test_another_column_settles_the_decimal_sign_and_the_reading_is_shown(read):
    data = read("t;N\n0;1.100\n0,5;1.200\n")
    assert data.value.tolist() == [1100, 1200]
    assert "'1.100' (row 2) was read as 1100" in data.summary.warnings[0]


def test_two_decimal_signs_in_a_column(read):
    with pytest.raises(InputError, match=r"row 4, column 'N': '3,5' has another decimal sign than '1\.5'"):
        read(table(["1.5", "2.5", "3,5"]))


@pytest.mark.parametrize("gap", ["", " ", "NA", "na", "NaN", "n/a", "N/A", "-", "–", ".", "#N/A", "NULL"])
def test_gaps(read, gap):
    data = read(table(["1", gap, "3"]))
    assert data.time.tolist() == [0, 2]
    assert data.summary.series[0].gaps == 1


@pytest.mark.parametrize(
    "cell",
    ["12?", "<5", "~30", "3-5", "10²", "1_000", "0x10", "inf", "1e999", "5%", "1 2", "#DIV/0!", "TRUE"],
)
def test_a_doubtful_cell_is_named(read, cell):
    with pytest.raises(InputError) as refusal:
        read(table([cell, "2", "3"]))
    assert f"counts.csv, row 2, column 'N': '{cell}' is not a number" in str(refusal.value)


def test_the_users_codes_for_gaps(read):
    content = table(["1", "-999", "-999.0", "Lost", "5"])
    assert read(content, missing=[-999, "lost"], columns={"N": "N"}).value.tolist() == [1, 5]


def test_a_code_for_gaps_does_not_touch_the_times(read):
    assert read("t,N\n0,1\n99,2\n100,99\n", missing=99).time.tolist() == [0, 99]


def test_an_undeclared_code_is_not_fitted(read):
    with pytest.raises(InputError, match=r"row 3.*missing = \[-999\]"):
        read(table(["1", "-999", "3"]))
    assert "missing = [9999]" in read(table(["1", "9999", "3"])).summary.warnings[0]
    assert read(table(["-80", "-99", "-120"])).value.tolist() == [-80, -99, -120]


@pytest.mark.parametrize("decimal", [".", ",", None])
def test_the_fast_path_for_files_agrees_with_the_cell_by_cell_one_for_dataframes(read, decimal):
    def outcome(reader, source):
        try:
            return reader(source, decimal=decimal, columns={"N": "N"}).value.tolist()
        except InputError as refusal:
            return str(refusal).split("column", 1)[-1].split("skip_rows")[0]

    for whole, sign, fraction in product(
        ["", "0", "7", "012", "123", "1234"], ".,", ["", "5", "007", "1234"]
    ):
        cells = ["950", whole + sign + fraction]
        frame = pd.DataFrame({"t": [0, 1], "N": cells})
        in_file, in_frame = outcome(read, table(cells, "\t")), outcome(read_data, frame)
        assert in_file == in_frame


def test_negative_values_are_kept_with_one_warning(read):
    data = read("t,A,B\n0,-0.1,2\n1,3,-0.2\n")
    assert data.value.tolist() == [-0.1, 3, 2, -0.2]
    assert data.summary.warnings == ("Negative values were kept in row 2 of 'A'; row 3 of 'B'.",)
