// The event list, with its filter. Events that belong together fold into one line.

import { byId, element, link, show } from "../dom.js";
import { ALARMS, capital, utc } from "../words.js";

// For each kind: its tone, its group in the filter, what its subject is, and its name unless the kind spells it.
const KINDS = new Map(
  Object.entries({
    voltage_low: ["bad", "limits", "bus", ALARMS.voltage_low],
    voltage_high: ["bad", "limits", "bus", ALARMS.voltage_high],
    voltage_cleared: ["good", "limits", "bus", "Voltage alarm cleared"],
    overload: ["bad", "limits", "branch"],
    overload_cleared: ["good", "limits", "branch"],
    line_open: ["bad", "network", "branch"],
    line_reclosed: ["good", "network", "branch"],
    tap_changed: ["quiet", "network", "branch"],
    bus_dead: ["bad", "network", "bus"],
    bus_energised: ["good", "network", "bus"],
    island_split: ["bad", "network"],
    island_rejoined: ["good", "network"],
    model_mismatch: ["warn", "network", "branch"],
    disturbance: ["quiet", "network"],
    bad_channel: ["bad", "measurements", "bus"],
    channel_recovered: ["good", "measurements", "bus"],
    pmu_silent: ["warn", "measurements", "bus", "PMU silent at bus"],
    pmu_back: ["good", "measurements", "bus", "PMU back at bus"],
    clock_error: ["warn", "measurements", "bus", "Clock error at bus"],
    clock_recovered: ["good", "measurements", "bus", "Clock recovered at bus"],
    bad_scada: ["warn", "measurements", null, "Bad SCADA value"],
    scada_recovered: ["good", "measurements", null, "SCADA value recovered"],
    scada_silent: ["warn", "measurements", null, "SCADA silent"],
    scada_back: ["good", "measurements", null, "SCADA back"],
    scada_file_skipped: ["warn", "measurements", null, "SCADA file skipped"],
    neighbour_silent: ["warn", "areas"],
    neighbour_back: ["good", "areas"],
    neighbour_set_aside: ["warn", "areas"],
    neighbour_mismatch: ["bad", "areas"],
    time_jump: ["warn", "areas"],
    estimator_restarted: ["warn", "areas"],
    reload_refused: ["warn", "areas"],
    area_dead: ["bad", "areas", null, "Area not answering"],
    area_back: ["good", "areas"],
  }),
);
const TOGETHER_S = 2;
const MOST_NAMED = 6;

let shown;

function described(event) {
  const [tone, group, about, name] = KINDS.get(event.kind) ?? ["quiet", "areas"];
  return { ...event, tone, group, about, name: name ?? capital(event.kind.replaceAll("_", " ")) };
}

/** Each word must occur, and a number whole: 4 does not find bus 49. */
function matches(grid, event, words) {
  const busName = event.about === "bus" ? grid.buses.name[grid.row.get(grid.busOf(event.subject))] : "";
  const text = [event.name, event.subject, event.area, event.detail, busName].join(" ").toLowerCase();
  return words.every((word) => (/^\d+$/.test(word) ? event.subject.split(/\D+/) : text).includes(word));
}

/** Lines of events: those of one kind at one moment. Live, all disturbances are one line too. */
function folded(grid, events) {
  const [lines, latest] = [[], new Map()];
  for (const event of events) {
    const line = latest.get(event.kind);
    const isRoutine = event.kind === "disturbance" && !grid.results;
    if (line && (isRoutine || Math.abs(line[0].time - event.time) <= TOGETHER_S)) line.push(event);
    else lines.push(latest.set(event.kind, [event]).get(event.kind));
  }
  return lines;
}

function subjectOf(grid, { about, subject }) {
  const branch = about === "branch" && grid.branchOf(subject);
  const bus = about ? grid.busOf(subject) : null;
  return branch ? link({ branch }, subject) : bus === null ? subject : link({ bus }, subject);
}

function entry(grid, line, now) {
  const [first] = line;
  const distinct = [...new Map(line.map((event) => [event.subject, event])).values()];
  const subjects = distinct.filter((event) => event.subject !== event.area).reverse();
  const names = subjects
    .slice(0, MOST_NAMED)
    .flatMap((event, at) => [at ? ", " : " ", subjectOf(grid, event)]);
  const more = subjects.length > MOST_NAMED && ` and ${subjects.length - MOST_NAMED} more`;
  const counts = line.map((event) => event.count);
  const count = first.kind === "disturbance" ? counts.reduce((sum, one) => sum + one) : Math.max(...counts);
  const began = Math.min(...line.map((event) => event.first_time));
  const areas = [...new Set(line.map((event) => event.area))].sort();
  const [day, time] = utc(grid.results ? began : first.time);
  return element(
    "li",
    { "data-tone": first.tone, class: grid.results && began > now + 1e-3 ? "later" : "" },
    element("time", { class: "muted", title: day }, grid.results ? link({ time: began }, time) : time),
    element(
      "span",
      { class: "signed" },
      element("b", {}, first.name),
      ...names,
      more,
      count > 1 && element("span", { class: "muted", title: `First at ${utc(began)[1]}` }, ` ×${count}`),
    ),
    element("span", { class: "muted" }, areas.length > 2 ? `${areas.length} areas` : areas.join(", ")),
    first.detail &&
      line.every((event) => event.detail === first.detail) &&
      element("small", {}, first.detail),
  );
}

export function showEvents(grid, state) {
  const [group, filter] = [byId("event-group"), byId("event-filter")];
  group.onchange = filter.oninput = () => showEvents(grid, state);
  const past = grid.results && state.events.filter((event) => event.first_time <= state.time + 1e-3).length;
  const wanted = [group.value, filter.value, past, ...state.events.map((event) => event.id)].join();
  if (wanted === shown) return;
  shown = wanted;
  const words = filter.value.toLowerCase().split(/\s+/).filter(Boolean);
  const events = state.events.map(described);
  const kept = events.filter(
    (event) => ["", event.group].includes(group.value) && matches(grid, event, words),
  );
  if (grid.results) for (const event of kept) event.time = event.first_time;
  if (grid.results) kept.sort((one, other) => other.time - one.time);
  byId("events").dataset.empty = events.length ? "No event matches the filter." : "There are no events.";
  show(byId("events"), ...folded(grid, kept).map((line) => entry(grid, line, state.time)));
}
