"""Whatever has labels is read by them, and checked as a file is."""

from datetime import UTC, datetime

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import gridhorizon as api
from topology.channels import channel_bases

pytestmark = pytest.mark.filterwarnings("error:(?!.*probably a reversed):gridhorizon.InputWarning")

SYSTEM = api.build_system(
    "ieee14", pmus=api.load_system("ieee14").pmus, frequency=60, base_kv=138, method="wls"
)
DAY = api.simulate(SYSTEM, "swing", frames=35)
NAMES = [channel.name for channel in SYSTEM.channels]
PHASORS = pd.DataFrame(DAY.phasors, columns=NAMES)[sorted(NAMES)]
TABLE = DAY.recording_table().iloc[:, ::-1]
DATES = pd.DatetimeIndex(pd.to_datetime(DAY.times, unit="s", utc=True)).round("us").tz_convert("Asia/Tokyo")
VALUES = TABLE.drop(columns="time")
RIGHT = api.estimate(SYSTEM, DAY.times, DAY.phasors)
IN_SI = PHASORS * pd.Series(channel_bases(SYSTEM.grid, SYSTEM.channels), NAMES)

FORMS = {
    "complex columns": lambda: api.estimate(SYSTEM, DAY.times, PHASORS),
    "a dict of them": lambda: api.estimate(SYSTEM, DAY.times, dict(PHASORS.items())),
    "a list of dicts": lambda: api.estimate(SYSTEM, DAY.times, PHASORS.to_dict("records")),
    "a list of series": lambda: api.estimate(SYSTEM, DAY.times, [row for _, row in PHASORS.iterrows()]),
    "a record array": lambda: api.estimate(SYSTEM, DAY.times, PHASORS.to_records(index=False)),
    "lower case": lambda: api.estimate(SYSTEM, DATES, PHASORS.rename(columns=str.lower)),
    "channels as labels": lambda: api.estimate(
        SYSTEM, DAY.times, pd.DataFrame(DAY.phasors, columns=list(SYSTEM.channels)).iloc[:, ::-1]
    ),
    "a zone as an object": lambda: api.estimate(SYSTEM, DATES.tz_localize(None), PHASORS, timezone=DATES.tz),
    "no labels": lambda: api.estimate(SYSTEM, DAY.times, pd.DataFrame(DAY.phasors)),
    "dates and an array": lambda: api.estimate(SYSTEM, DATES, DAY.phasors),
    "a recording": lambda: api.estimate(SYSTEM, recording=TABLE),
    "objects": lambda: api.estimate(SYSTEM, PHASORS.astype(object).set_index(DATES)),
    "nullable": lambda: api.estimate(SYSTEM, TABLE.convert_dtypes()),
    "an index of seconds": lambda: api.estimate(SYSTEM, TABLE.set_index("time")),
    "an index of dates": lambda: api.estimate(SYSTEM, VALUES.set_index(DATES)),
    "local dates": lambda: api.estimate(
        SYSTEM, VALUES.set_index(DATES.tz_localize(None)), timezone="Asia/Tokyo"
    ),
    "arrow with a zone": lambda: api.estimate(
        SYSTEM, pa.table(TABLE.assign(time=DATES)), timezone="Europe/Oslo"
    ),
    "two levels": lambda: api.estimate(
        SYSTEM,
        PHASORS.pipe(lambda z: pd.concat({"mag": z.abs(), "ang": z.apply(np.angle, deg=True)}, axis=1))
        .swaplevel(axis=1)
        .set_index(DATES),
    ),
    "long": lambda: api.estimate(SYSTEM, TABLE.melt("time", var_name="tag").sample(frac=1, random_state=0)),
    "two periods": lambda: api.estimate(SYSTEM, [TABLE[20:], TABLE[:22]]),
    "volts": lambda: api.estimate(SYSTEM, DAY.times, IN_SI, units="si"),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_arrays_result(form):
    result = FORMS[form]()
    np.testing.assert_allclose(result.times, DAY.times, rtol=0, atol=1e-6)
    np.testing.assert_allclose(result.voltage, RIGHT.voltage, atol=1e-9)


def test_frequencies_go_by_their_pmus():
    hertz = DAY.hertz + 0.1 * np.arange(6)
    seen = []

    class Listener:
        def __init__(self, model, options):
            self.count = len(model.buses)

        def update(self, frame):
            seen.append(frame.hertz)
            return {}

        def estimate(self, heard):
            return api.Estimate(np.ones(self.count, complex), np.tile(np.eye(2), (self.count, 1, 1)))

    by_bus = pd.DataFrame(hertz, columns=[pmu.bus for pmu in SYSTEM.pmus]).iloc[:, ::-1]
    for labelled in (by_bus, by_bus.add_prefix("F")):
        api.estimate(SYSTEM, DAY.times, DAY.phasors, hertz=labelled, method=api.Method("own", Listener))
        np.testing.assert_allclose(seen[-35:], hertz)


MISTAKES = {
    'look like volts, not per unit. Add units="si"': IN_SI,
    "reversed current in I2-4": PHASORS.assign(**{"I2-4": -PHASORS["I2-4"]}),
    "only with the opposite sign": PHASORS.apply(np.conj),
    "as radians": VALUES.apply(lambda column: np.radians(column) if "ang" in column.name else column),
    "no PMU of the system measures it": PHASORS.rename(columns={"V2": "V3"}),
    "`tags`, which `draft_tags` drafts": VALUES.add_prefix("ALDER "),
}


@pytest.mark.parametrize("said", MISTAKES)
def test_mistakes_are_refused_in_a_table_and_in_steps(said):
    with pytest.raises(api.InputError, match=said):
        api.estimate(SYSTEM, MISTAKES[said].set_index(DATES))
    stepper = api.StepEstimator(SYSTEM)
    with pytest.raises(api.InputError, match=said):
        for time, (_, row) in zip(DAY.times, MISTAKES[said].iterrows(), strict=True):
            stepper.step(time, row)


def test_labelled_phasors_keep_seconds_of_any_origin():
    times = np.arange(-20, 15) / 30 + 0.002
    np.testing.assert_array_equal(api.estimate(SYSTEM, times, PHASORS).times, times)


def test_a_table_of_scans_is_read_as_their_file_is():
    day = api.simulate(SYSTEM, "field", frames=5, scada=True)
    scans = day.scada_table()

    def voltage(scada):
        return api.estimate(SYSTEM, day, method="hybrid", scada=scada).voltage

    used, unused = voltage(day.scada), voltage(None)
    assert np.abs(used - unused).max() > 1e-5
    np.testing.assert_allclose(voltage(scans.set_index("time").rename(columns=str.title).iloc[:, ::-1]), used)
    np.testing.assert_allclose(voltage(scans.assign(quality="bad")), unused, atol=1e-6)


def test_rows_in_another_order_than_the_times_are_refused():
    with pytest.raises(api.InputError, match="another order"):
        api.estimate(SYSTEM, TABLE.time, PHASORS[::-1])


def test_labels_that_say_nothing_go_by_position_with_a_warning_at_the_callers_line():
    with pytest.warns(api.InputWarning, match="in the order of `system.channels`") as caught:
        result = api.estimate(SYSTEM, DAY.times, pd.DataFrame(DAY.phasors).add_prefix("z"))
    assert caught[0].filename == __file__
    np.testing.assert_allclose(result.voltage, RIGHT.voltage, atol=1e-9)


def test_gaps_of_every_kind_are_missing():
    phasors = DAY.phasors.copy()
    phasors[3, 0] = np.nan
    right, gap = api.estimate(SYSTEM, DAY.times, phasors).voltage, np.arange(35) == 3
    for column in (
        np.ma.array(DAY.phasors[:, 0], mask=gap),
        np.where(gap, None, DAY.phasors[:, 0]),
        pd.Series(DAY.phasors[:, 0], dtype=object).mask(gap, pd.NA),
    ):
        given = dict(PHASORS.items()) | {"V2": column}
        np.testing.assert_allclose(api.estimate(SYSTEM, DAY.times, given).voltage, right, atol=1e-9)
        np.testing.assert_allclose(
            api.estimate(SYSTEM, given | {"time": DAY.times}).voltage, right, atol=1e-9
        )


def test_drafted_tags_serve_tables_and_steps():
    def renamed(name):
        channel, _, part = name.partition(".")
        return f"BUS {channel[1:]} {channel[0]} {part}"

    export = VALUES.rename(columns=renamed).set_index(DATES)
    tags = api.draft_tags(SYSTEM, export).assign(note="")
    np.testing.assert_allclose(api.estimate(SYSTEM, export, tags=tags).voltage, RIGHT.voltage, atol=1e-9)
    stepper = api.StepEstimator(SYSTEM, tags=tags)
    np.testing.assert_allclose(
        [stepper.step(*row).voltage for row in export.iterrows()], RIGHT.voltage, atol=1e-9
    )


def test_steps_with_a_gap_a_refusal_and_missing_channels():
    kept, phasors = [0, 1, 5, 6], DAY.phasors.copy()
    phasors[6, 0] = np.nan
    whole = api.estimate(SYSTEM, DAY.times[kept], phasors[kept], method="fused")
    stepper = api.StepEstimator(SYSTEM, method="fused")
    stepper.step(datetime.fromtimestamp(DAY.times[0], UTC), phasors[0])
    stepper.step(DAY.times[1], PHASORS.assign(F2=np.nan).iloc[1])
    for time, values, said in (
        (DAY.times[1], phasors[1], "not a later frame"),
        (DAY.times[9], phasors[9, :3], r"shape is \(3,\), not \(29,\)"),
        (DAY.times[9], PHASORS[:2], "not one frame"),
        ("soon", phasors[2], "not a time"),
    ):
        with pytest.raises(api.InputError, match=said):
            stepper.step(time, values)
    stepper.step(DAY.times[5], phasors[5])
    last = stepper.step(DAY.times[6], PHASORS.iloc[6].drop("V2").to_dict())
    np.testing.assert_allclose(last.voltage, whole.voltage[-1], atol=1e-9)


def test_a_step_obeys_stat_and_breakers():
    frame = VALUES.iloc[0].to_dict()
    with pytest.warns(api.InputWarning, match="its STAT rejects"), api.StepEstimator(SYSTEM) as stepper:
        flagged = stepper.step(0, frame | {"STAT2": "0x8000"})
        opened = stepper.step(1 / 30, VALUES[:1].assign(**{"B2-1": "open"}))
        assert "ok" not in stepper.step(2 / 30, {"F2": 60}).quality
    assert flagged.quality[0] != "ok"
    assert opened.flow_table().status[0] == "open"
