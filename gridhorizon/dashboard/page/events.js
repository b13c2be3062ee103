// The event list.

import { busLink, byId, element, show, utc } from "./dom.js";

// For each kind: its tone, its name, and whether its subject stands for a bus.
const KINDS = new Map(
  Object.entries({
    bad_channel: ["bad", "Bad channel", true],
    channel_recovered: ["good", "Channel recovered", true],
    line_open: ["bad", "Line open", true],
    line_reclosed: ["good", "Line reclosed", true],
    pmu_silent: ["warn", "PMU silent at bus", true],
    pmu_back: ["good", "PMU back at bus", true],
    neighbour_silent: ["warn", "Neighbour silent"],
    neighbour_back: ["good", "Neighbour back"],
    neighbour_set_aside: ["warn", "Neighbour set aside"],
    neighbour_mismatch: ["bad", "Neighbour mismatch"],
    time_jump: ["warn", "Time jump"],
    estimator_restarted: ["warn", "Estimator restarted"],
    area_dead: ["bad", "Area dead"],
    area_back: ["good", "Area back"],
  }),
);

let shown;

function entry(grid, event) {
  const spelled = event.kind.replaceAll("_", " ").replace(/^./, (first) => first.toUpperCase());
  const [tone, name, atBus] = KINDS.get(event.kind) ?? ["quiet", spelled];
  const bus = atBus ? grid.busOf(event.subject) : null;
  const subject = bus === null ? event.subject : busLink(bus, event.subject);
  const repeats = event.count > 1 && element("span", { class: "muted" }, ` ×${event.count}`);
  const [day, time] = utc(event.time);
  return element(
    "li",
    { "data-tone": tone },
    element("time", { class: "muted", title: day }, time),
    element(
      "span",
      { class: "signed" },
      element("b", {}, name),
      " ",
      event.subject !== event.area && subject,
      repeats,
    ),
    element("span", { class: "muted" }, event.area),
    event.detail && element("small", {}, event.detail),
  );
}

export function showEvents(grid, events) {
  const ids = events.map((event) => event.id).join();
  if (ids !== shown) show(byId("events"), ...events.map((event) => entry(grid, event)));
  shown = ids;
}
