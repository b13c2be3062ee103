// The verdict at the top of the page, and a card for each area.

import { badge, byId, counted, element, show, utc } from "./dom.js";

const STATES = {
  live: ["good", "Live"],
  waiting: ["quiet", "Waiting"],
  no_frames: ["bad", "No frames"],
  dead: ["bad", "Dead"],
  refused: ["bad", "Refused"],
  unknown: ["quiet", "Unknown"],
};
const MOST_COLUMNS = 6;
const MOST_NAMED = 3;

let earlierQuality;

function ago(seconds) {
  if (seconds === null) return "No frame yet";
  const [size, unit] = seconds < 120 ? [1, "s"] : seconds < 7200 ? [60, "min"] : [3600, "h"];
  return `Last frame ${Math.floor(seconds / size)} ${unit} ago`;
}

const unheard = (area) => Object.entries(area.neighbours).filter(([, standing]) => standing !== "heard");

/** What is amiss with a live area, in a word. */
function trouble(area, state) {
  if (area.source_connected === false) return "No source";
  return area.time === state.time ? null : "Out of step";
}

function cardLines(area) {
  if (area.state === "unknown") return ["The dashboard cannot be reached"];
  if (area.state === "refused") return [area.refusal];
  if (area.state === "no_frames") {
    return [
      ago(area.age_s),
      area.source_connected ? "Running; its source is quiet" : "Running; no source connected",
    ];
  }
  if (area.state !== "live" || area.frames_per_s === null)
    return [ago(area.age_s), area.state === "dead" && "It does not answer"];
  const total = Object.keys(area.neighbours).length;
  const missing = unheard(area).map(([name, standing]) => `${name} ${standing.replace("_", " ")}`);
  const heard = missing.length
    ? element(
        "span",
        { class: "signed", "data-tone": "warn" },
        `Hears ${total - missing.length} of ${total}: ${missing.join(", ")}`,
      )
    : total
      ? `Hears ${total} of ${counted(total, "neighbour")}`
      : "No neighbours";
  const rate = element("span", {}, `${area.frames_per_s.toFixed(0)} frames/s`);
  const latency = element(
    "span",
    { title: "From a frame's arrival to its estimate" },
    `${area.latency_ms.toFixed(0)} ms latency`,
  );
  return [element("span", { class: "figures" }, rate, latency), heard];
}

function card(area, state) {
  const amiss = area.state === "live" && trouble(area, state);
  const [tone, word] = amiss ? ["warn", amiss] : STATES[area.state];
  const [first, second] = cardLines(area);
  return element(
    "li",
    { "data-area": area.name, "data-state": area.state, "data-tone": tone },
    element("div", { class: "head" }, element("h2", {}, area.name), badge(tone, word)),
    element("p", {}, first),
    element("p", { class: "muted" }, second || "\u00a0"),
  );
}

function verdict(grid, state) {
  if (!state) return ["bad", "No connection to the dashboard: nothing here is live"];
  if (state.areas.every((area) => area.state === "waiting")) return ["quiet", "Waiting for the areas"];
  const areas = (test, what) => {
    const names = state.areas.filter(test).map((area) => area.name);
    return (
      names.length && `${names.length > MOST_NAMED ? `${names.length} areas` : names.join(", ")} ${what}`
    );
  };
  const some = (count, ...words) => count && counted(count, ...words);
  const named = (names, one, what) =>
    names.length === 1 ? `${one} ${names[0]} ${what}` : names.length && `${names.length} ${one}s ${what}`;
  // One rejected reading can degrade a bus for a frame. The diagram shows that; the verdict waits for the next state.
  const buses = (quality) =>
    state.buses.quality.filter((found, row) => found === quality && earlierQuality?.[row] !== "ok").length;
  const listed = (key) => state.areas.flatMap((area) => area[key]);
  const opened = state.open_branches.filter((name) => grid.branches.in_service[grid.branchAt.get(name)]);
  const grave = [
    areas((area) => area.state === "dead", "dead"),
    areas((area) => area.state === "refused", "refused"),
    areas((area) => area.state === "no_frames", "without frames"),
    some(buses("unobservable"), "bus unobservable", "buses unobservable"),
  ].filter(Boolean);
  const lesser = [
    areas((area) => area.state === "waiting", "not heard yet"),
    areas((area) => area.state === "live" && trouble(area, state) === "No source", "without a source"),
    areas((area) => area.state === "live" && area.time !== state.time, "out of step"),
    named(opened, "line", "open"),
    named(listed("bad_channels"), "channel", "bad"),
    named(listed("silent_pmus"), "PMU", "silent"),
    some(buses("degraded"), "bus degraded", "buses degraded") ||
      (!grave.length && areas((area) => unheard(area).length, "missing a neighbour")),
  ].filter(Boolean);
  if (grave.length || lesser.length)
    return [grave.length ? "bad" : "warn", [...grave, ...lesser].join(" · ")];
  return [
    "good",
    `${counted(state.areas.length, "area")} live · ${counted(grid.count, "bus", "buses")} · no faults`,
  ];
}

export function showHealth(grid, state) {
  const [tone, text] = verdict(grid, state);
  earlierQuality = state?.buses.quality;
  byId("verdict").dataset.tone = tone;
  show(
    byId("verdict"),
    text.replace(/^(line|channel) /, (word) => word[0].toUpperCase() + word.slice(1)),
  );
  document.title = `${{ bad: "✕ ", warn: "▲ " }[state && tone] ?? ""}${grid.name} · gridhorizon`;

  const methods = new Set(state?.areas.map((area) => area.method).filter(Boolean));
  const time = state && state.time !== null && `Frame ${utc(state.time).join(" ")} UTC`;
  show(byId("clock"), [time, [...methods].join(", ")].filter(Boolean).join(" · "));

  const areas = state?.areas ?? grid.areas.map(({ name }) => ({ name, state: "unknown" }));
  byId("areas").style.setProperty(
    "--columns",
    Math.ceil(areas.length / Math.ceil(areas.length / MOST_COLUMNS)),
  );
  show(byId("areas"), ...areas.map((area) => card(area, state)));
}
