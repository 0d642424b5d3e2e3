import pytest

from popfit.errors import InputError


def table(times, header="Date"):
    return f"{header},N\n" + "".join(f'"{time}",{count + 1}\n' for count, time in enumerate(times))


@pytest.mark.parametrize(
    "dates",
    [
        ("2024-02-02", "2024-02-16", "2024-03-01"),
        ("2024/2/2", "2024/2/16", "2024/3/1"),
        ("20240202", "20240216", "20240301"),
        ("02/02/2024", "16/02/2024", "01/03/2024"),
        ("2.2.2024", "16.2.2024", "1.3.2024"),
        ("02/02/24", "16/02/24", "01/03/24"),
        ("2/2/2024", "2/16/2024", "3/1/2024"),
        ("2 Feb 2024", "16-Feb-24", "1st March 2024"),
        ("Feb 2, 2024", "Friday, February 16, 2024", "Mar 1 2024"),
        ("45324", "45338", "45352"),
        ("2024-02-02T23:30:00Z", "2024-02-17 00:30+01:00", "2024-03-01T18:00:00-0530"),
        ("2/2/2024 12:00 PM", "2/16/2024 12:00", "3/1/2024 12 pm"),
    ],
)
def test_forms_of_date_across_a_leap_day(read, dates):
    assert read(table(dates)).time.tolist() == [0, 14, 28]
    data = read(table(dates), time_unit="weeks")
    assert (data.time.tolist(), data.time_unit, data.t0) == ([0, 2, 4], "week", 0)


def test_day_or_month_is_asked(read):
    content = table(["01/02/2023", "01/03/2023"])
    with pytest.raises(InputError, match=r'row 2.*2023-02-01 or 2023-01-02. Set dates = "day-first" or'):
        read(content)
    assert read(content, dates="day-first").time.tolist() == [0, 28]
    assert read(content, dates="month-first").time.tolist() == [0, 1]


def test_a_short_year_in_front_is_not_taken_for_the_day(read):
    content = table(["23-09-04", "23-09-11"])
    with pytest.raises(InputError, match="year-first"):
        read(content)
    assert read(content, dates="year-first").time.tolist() == [0, 7]


@pytest.mark.parametrize("clock", ["18:00", "18:00:00", "6:00 PM", "6pm", "18h00", "0.75"])
def test_a_clock_column(read, clock):
    content = f"Date,At,N\n2024-01-01,12:00 am,1\n2024-01-03,{clock},2\n"
    assert read(content, time="Date", clock="At", time_unit="hour").time.tolist() == [0, 66]


def test_a_clock_beside_day_numbers(read):
    assert read("Day,Time,N\n1,06:00,1\n2,18:00,2\n").time.tolist() == [1.25, 2.75]


@pytest.mark.parametrize(
    ("header", "times", "options", "expected", "unit"),
    [
        ("Year", [1900, 1902], {}, [1900, 1902], "year"),
        ("Year", [1900, 1902], {"time_unit": "year"}, [1900, 1902], "year"),
        ("Year", [1900, 1902], {"time_unit": "month"}, [0, 24], "month"),
        ("time (days)", [7, 14], {"time_unit": "week"}, [1, 2], "week"),
        ("time_h", [0, 36], {"time_unit": "day"}, [0, 1.5], "day"),
        ("time", [7, 14], {"time_unit": "week"}, [7, 14], "week"),
        ("time", [7, 14], {"time_unit": "week", "recorded_in": "days"}, [1, 2], "week"),
        ("Day", [7, 14], {"time_unit": "week", "recorded_in": "week"}, [7, 14], "week"),
        ("Day", [7, 14], {"time_unit": "generation"}, [7, 14], "day"),
        ("time", ["Day 0", "day 3"], {}, [0, 3], "day"),
        ("time", ["0 h", "12h"], {"time_unit": "day"}, [0, 0.5], "day"),
        ("time", ["0:30:00", "36:15:00"], {}, [0.5, 36.25], "hour"),
        ("time", [45324, 45338], {"dates": "excel"}, [0, 14], "day"),
        ("time", [45324, 45338], {}, [45324, 45338], None),
    ],
)
def test_units(read, header, times, options, expected, unit):
    data = read(table(times, header), time=header, **options)
    assert (data.time.tolist(), data.time_unit, data.t0) == (expected, unit, expected[0])


def test_a_conversion_nobody_asked_for_is_a_warning(read):
    assert "from days to weeks" in read(table([7, 14], "Day"), time_unit="week").summary.warnings[0]


STAGGERED = """Cage,Begun,Date,N
A,2024-01-01,2024-01-02,1
A,2024-01-01,2024-01-09,2
B,2024-01-14,2024-01-16,3
B,2024-01-14,2024-01-23,4
"""


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({"start": "each"}, [0, 7, 0, 7]),
        ({"start": "shared"}, [0, 7, 14, 21]),
        ({"start": "Begun"}, [1, 8, 2, 9]),
        ({"start": {"A": "2024-01-01", "b": "2024-01-14"}}, [1, 8, 2, 9]),
        ({"start": "2024-01-01"}, [1, 8, 15, 22]),
        ({"t0": "2024-01-01"}, [1, 8, 15, 22]),
    ],
)
def test_starts(read, options, expected):
    data = read(STAGGERED, time="Date", **options)
    assert (data.time.tolist(), data.t0) == (expected, 0)


def test_staggered_replicates_are_asked_about_and_a_missed_first_count_is_not(read):
    with pytest.raises(InputError, match=r"'B' begins on 2024-01-16. Set start"):
        read(STAGGERED, time="Date")
    data = read("Cage,Date,N\nA,2024-01-01,1\nA,2024-01-08,2\nB,2024-01-01,\nB,2024-01-08,3\n")
    assert data.time.tolist() == [0, 7, 7]
    assert "one start" in data.summary.warnings[0]


@pytest.mark.parametrize(
    ("times", "options", "message"),
    [
        (["13/01/2024", "01/14/2024", "15/01/2024"], {}, "row 3.*not day-first like the other"),
        (["2024-02-28", "2024-02-30"], {}, "row 3.*'2024-02-30' is not a date"),
        (["2024-04-09", "2024-06-09", "13/09/2024"], {}, "row 2.*swapped"),
        (["2024-01-01", "45324"], {}, "row 3.*not a date"),
        (["2001-02", "2002-03"], {}, "row 2.*season"),
        (["4 Jun", "11 Jun"], {}, "row 2.*not a time"),
        (["15 Jan 49", "15 Jan 51"], {}, "century"),
        (["2024-01-01T10:00Z", "2024-01-02T10:00"], {}, "row 3.*no time zone"),
        (["22:00", "02:00"], {}, "time of day.*`clock`"),
        (["1 day", "2 weeks"], {}, "row 3.*not a time"),
        (["1", ""], {}, "row 3.*empty cell leaves a count without its time"),
        (["1", "2"], {"t0": 1.5}, "row 2.*before the start"),
        (["1", "2"], {"t0": "2024-01-01"}, "times are numbers"),
        (["1", "2"], {"recorded_in": "dais"}, "Did you mean 'day'"),
        (["1", "2"], {"start": "eech"}, "Did you mean 'each'"),
        (["2024-01-01", "2024-01-02"], {"time_unit": "generation"}, "cannot be converted"),
    ],
)
def test_refusals(read, times, options, message):
    with pytest.raises(InputError, match=message):
        read(table(times), time="Date", columns={"N": "N"}, **options)


@pytest.mark.parametrize(
    ("header", "times"),
    [
        ("Date", ["22.5", "29.5", "5.6"]),
        ("Datum", ["5.22", "5.29", "6.5"]),
        ("Date", ["0522", "0529", "0605"]),
        ("Date", ["240522", "240529", "240605"]),
        ("Date", ["010524", "080524", "050624"]),
        ("Sampling date", ["22052024", "29052024", "05062024"]),
        ("Month", ["202311", "202312", "202401"]),
    ],
)
def test_dates_that_look_like_numbers_are_asked_about(read, header, times):
    with pytest.raises(InputError, match=rf"row 2, column '{header}': '{times[0]}' may be a.*recorded_in"):
        read(table(times, header))
    assert read(table(times, header), recorded_in="day").time.tolist() == sorted(map(float, times))


@pytest.mark.parametrize(
    ("times", "order"),
    [
        (["240522", "240529", "240605"], "year-first"),
        (["22052024", "29052024", "5062024"], "day-first"),
        (["052224", "052924", "060524"], "month-first"),
    ],
)
def test_dates_in_digits_alone_are_read_in_a_given_order(read, times, order):
    assert read(table(times), dates=order).time.tolist() == [0, 7, 14]
    assert read(table(times), dates=order, skip_rows=[2]).time.tolist() == [7, 14]


@pytest.mark.parametrize(
    ("header", "times"),
    [
        ("Date", [0, 7, 14]),
        ("Date", [0, 0.5, 1, 1.5]),
        ("Date", [1909, 1910, 1911]),
        ("Date", [185, 192, 206]),
        ("Julian date", [130, 201, 215]),
        ("Days since start date", [1.5, 2.5, 3.5]),
    ],
)
def test_plain_times_under_a_date_header_are_ordinary(read, header, times):
    data = read(table(times, header))
    assert (data.time.tolist(), data.summary.warnings) == (times, ())


@pytest.mark.parametrize(
    "dates",
    [("2024-05-01", "2024-05-08", "2024-05-15"), ("1/5/24", "8/5/24", "15/5/24"), (45413, 45420, 45427)],
)
@pytest.mark.parametrize("choice", [{"skip_rows": [2]}, {"where": {"N": "> 1"}}])
@pytest.mark.parametrize("start", [None, "shared", "each"])
def test_choosing_rows_does_not_move_time_zero(read, dates, choice, start):
    data = read(table(dates), **choice, start=start)
    assert (data.time.tolist(), data.t0) == ([7, 14], 7)
    assert f"'{dates[0]}' (row 2), although that row was left out" in data.summary.warnings[0]
    stated = read(table(dates), **choice, start="2024-05-08")
    assert (stated.time.tolist(), stated.summary.warnings) == ([0, 7], ())


def test_each_replicate_keeps_its_own_zero(read):
    assert read(STAGGERED, time="Date", start="each", skip_rows=[4]).time.tolist() == [0, 7, 7]
    other = read(STAGGERED, time="Date", start="each", where={"Cage": "B"})
    assert (other.time.tolist(), other.summary.warnings) == ([0, 7], ())
    assert read(table([3, 5, 8], "Day"), start="each", skip_rows=[2]).time.tolist() == [2, 5]


@pytest.mark.parametrize("row", ["2024-04-01,NA", "Total,3", "2024-06-01,4"])
def test_a_row_left_out_that_is_no_earlier_count_changes_nothing(read, row):
    data = read(f"Date,N\n2024-05-01,1\n2024-05-08,2\n{row}\n", skip_rows=[4])
    assert (data.time.tolist(), data.summary.warnings) == ([0, 7], ())
