import pytest

from pmu_stream.recordings.tags.drafting import draft_tags, write_tags
from pmu_stream.recordings.tags.table import read_tags
from tests.pmu_stream.recordings.exported import SAMPLES, SYSTEM, TIMES, TOWNS, export, write_rows, write_wide
from tests.pmu_stream.recordings.written import rows_of
from topology.loading import system_from_spec


def drafted(paths, system=SYSTEM):
    rows = draft_tags(paths, system, pytest.fail)
    return sorted(list(row[:5]) for row in rows if row.channel), {row.tag: row.note for row in rows}


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"pattern": "[7] WEST_{town}-{place}:{q}{part}", "parts": ("", "H"), "units": ("kV-LL", "kA", "rad")},
        {"pattern": "{town}:{q} {place}.{part}", "parts": ("mag", "ang"), "units": ("kV", "A", "deg")},
        {
            "pattern": "{town}_{place}_{q}{part}",
            "parts": "RI",
            "rectangular": True,
            "units": ("pu", "pu", ""),
        },
        {"pattern": "{town}.{place}.{q}.{part}", "parts": ("re", "im"), "rectangular": True},
        {"pattern": "{town}.{place}.{q}{phase}{part}", "phases": "ABC"},
        {"pattern": "{town} {place} {q}{phase} {part}", "phases": "ABC", "parts": ("Magnitude", "Angle")},
        {"pattern": "{town} {place} {q}{phase}_{part}", "phases": "123", "parts": ("Mag", "Ang")},
        {"pattern": "{town} {place} Phase {phase} {q} {part}", "phases": "ABC", "parts": ("RMS", "Angle")},
        {"pattern": "{town}/{place}/{q}1{part}"},
        {"pattern": "{town}:{place} {q}1PM:{part}", "parts": ("Magnitude", "Angle")},
        {"pattern": "{town}/{place}/{q}_{part}", "parts": ("abs", "phi")},
        {"pattern": "PMU{bus}_{place}_{q}P{part}"},
    ],
    ids=lambda options: options.get("pattern"),
)
def test_the_draft_of_a_wide_table_is_right(tmp_path, options):
    columns, tags = export(**options)
    more = {"BAY_DFDT": TIMES * 0, "BAY_ASH_MW": TIMES * 0 + 60}
    assert drafted([write_wide(tmp_path / "x.csv", {"Time": TIMES, **columns, **more})])[0] == sorted(tags)


def test_a_long_table(tmp_path):
    columns, tags = export()
    rows = [[time, name, values[k]] for name, values in columns.items() for k, time in enumerate(TIMES)]
    assert drafted([write_rows(tmp_path / "x.csv", [["ts", "point", "val"], *rows[::-1]])])[0] == sorted(tags)


def test_devices_get_their_stems_and_periods_do_not(tmp_path):
    columns, tags = export()
    paths = []
    for town in (TOWNS[pmu.bus] for pmu in SYSTEM.pmus):
        own = {
            name.partition("_")[2]: values for name, values in columns.items() if name.startswith(f"{town}_")
        }
        paths += [
            write_wide(tmp_path / f"{town}_2026010{day}.csv", {"": TIMES + 86_400 * day, **own})
            for day in (1, 2)
        ]
    assert drafted(paths)[0] == sorted([tag.replace("_", "_*:", 1), *rest] for tag, *rest in tags)
    paths = [
        write_wide(tmp_path / f"{name}.csv", {"time": TIMES + 60 * k, **columns})
        for k, name in enumerate("ab")
    ]
    assert drafted(paths)[0] == sorted(tags)


def test_only_what_no_name_settles_is_marked(tmp_path):
    path = write_wide(tmp_path / "x.csv", {"time": TIMES, **export()[0]})
    assert drafted([path])[1]["BAY_DALE_IM"] == "guessed from the values: PMU, unit"
    pmus = [pmu.model_copy(update={"station": TOWNS[pmu.bus].title()}) for pmu in SYSTEM.spec.pmu]
    named = system_from_spec(SYSTEM.spec.model_copy(update={"pmu": pmus}), SYSTEM.grid, SYSTEM.path)
    notes = drafted([path], named)[1]
    assert [notes[f"BAY_{name}"] for name in ("FREQ", "DALE_IA")] == ["", "guessed from the values: unit"]
    assert notes["BAY_ASH_IM"] == "guessed from the values: channel, unit"


def test_the_products_own_names(tmp_path):
    rows, _ = drafted([write_rows(tmp_path / "x.csv", rows_of(SYSTEM, SAMPLES))])
    assert len(rows) == 64
    assert all(tag == f"{channel}.{part}".strip(".") for tag, channel, part, _, _ in rows)


def test_a_name_that_a_spreadsheet_would_run_stays_text(tmp_path):
    columns = export()[0]
    path = write_wide(
        tmp_path / "x.csv",
        {"time": TIMES, "=BAY_VM": columns["BAY_BUS_VM"], "#BAY_VA": columns["BAY_BUS_VA"]},
    )
    with (tmp_path / "tags.csv").open("w") as file:
        write_tags(file, draft_tags([path], SYSTEM, pytest.fail))
    assert "\n'=BAY_VM," in (tmp_path / "tags.csv").read_text()
    assert list(read_tags(tmp_path / "tags.csv", SYSTEM, lambda _: None).by_name) == ["=BAY_VM", "#BAY_VA"]
