import pytest

from user_files.errors import InputError
from user_files.tables import open_table
from user_files.time_column import TimeColumn

NEW_YEAR = 1_767_225_600
DAY = 86_400
AFTERNOON = NEW_YEAR + 30 * DAY + 13 * 3600 + 5.25  # 31 January 2026, 13:00:05.25 UTC


def read(tmp_path, *stamps, header="time"):
    path = tmp_path / "times.csv"
    path.write_text(f"{header};x\n" + "".join(f"{stamp};1\n" for stamp in stamps), encoding="utf-8")
    with open_table(path, ["time", "x"], warn=pytest.fail) as table:
        column = TimeColumn(table)
        return [column.read(row) for row in table.rows()]


@pytest.mark.parametrize(
    "stamp",
    [
        "1769864405.25",
        "1769864405,25",
        "1.76986440525E+09",
        "1769864405250",
        "1769864405250000",
        "1769864405250000000",
        "639054612052500000",
        "2026-01-31T13:00:05.25Z",
        "2026-01-31 13:00:05.250000000",
        "2026-01-31 13:00:05,25 UTC",
        "2026-01-31T18:30:05.25+05:30",
        "2026-01-31 08:00:05.25 -0500",
        "2026/01/31 8:00:05.25 GMT-5",
        "20260131T130005.25Z",
        "31/01/2026 13:00:05.25",
        "1/31/2026 1:00:05.25 PM",
        "31.01.2026 13:00:05,25",
        "31-Jan-2026 13:00:05.250",
        "31-Jan-26 13:00:05.250",
        "'2026-01-31 13:00:05.25",
        "'1769864405250",
        '="2026-01-31 13:00:05.25"',
        "January 31, 2026 13:00:05.25",
    ],
)
def test_every_spelling_is_the_same_instant(tmp_path, stamp):
    assert read(tmp_path, stamp) == [pytest.approx(AFTERNOON, abs=1e-5, rel=0)]


def test_a_date_column_is_joined_to_the_time_of_day(tmp_path):
    assert read(tmp_path, "2026-01-31;13:00:05.25", header="Date;Time") == [AFTERNOON]


@pytest.mark.parametrize(
    ("header", "stamp"),
    [
        ("SOC;FRACSEC", "0x697DFCD5;0x0003D090"),
        ("SOC (s);FRACSEC (us)", "1769864405;250000"),
        ("SOC;Fraction", "1769864405;0.25"),
    ],
)
def test_seconds_and_their_fraction(tmp_path, header, stamp):
    assert read(tmp_path, stamp, header=header) == [AFTERNOON]


def test_spreadsheet_days_and_seconds_of_the_day_differ_by_their_step(tmp_path):
    days = read(tmp_path, "46023", "46023.0000003858")
    assert days == pytest.approx([NEW_YEAR, NEW_YEAR + 1 / 30], abs=1e-5, rel=0)
    assert read(tmp_path, "46023", "46023.02") == [46023, 46023.02]


def test_the_header_or_the_day_before_settles_the_order_of_a_date(tmp_path):
    assert read(tmp_path, "02/01/2026 00:00:00", header="time dmy") == [NEW_YEAR + DAY]
    assert read(tmp_path, "02/01/26 12:00:00 AM", header="Time (MDY)") == [NEW_YEAR + 31 * DAY]
    for next_day in ("1/2/2026", "2/1/2026"):
        assert read(tmp_path, "1/1/2026 23:59:59", f"{next_day} 0:00:00")[1] == NEW_YEAR + DAY


@pytest.mark.parametrize(
    ("stamp", "message"),
    [
        ("02/01/2026 00:00:00", "could have the day or the month first. Rename the column 'time dmy'"),
        ("13/01/26 00:00:00", "has no four-digit year"),
        ("46023", "could be seconds or a spreadsheet's days"),
        ("00:05.3", "has no date"),
        ("2026-02-30 00:00:00", "is not a time"),
        ("2026-01-31 13:00:05 EST", "is not a time"),
        ("NaN", "is not a time"),
        ("inf", "between 1970 and 2106"),
        ("-5", "between 1970 and 2106"),
        ("", "is empty"),
    ],
)
def test_nothing_is_guessed(tmp_path, stamp, message):
    with pytest.raises(InputError, match=f"line 2, column 'time': .*{message}"):
        read(tmp_path, stamp)
