// A card for each area. Its badge tells the worst of that area.

import { badge, byId, element, show } from "../dom.js";
import { capital, counted, dotted, hertz } from "../words.js";
import { alarmsInWords, busesThatAre, graveFaults, lesserFaults, unheard } from "./tally.js";

const NOT_LIVE = {
  waiting: ["quiet", "Waiting"],
  no_frames: ["bad", "No frames"],
  dead: ["bad", "No answer"],
  refused: ["bad", "Refused"],
  unknown: ["quiet", "Unknown"],
};
const TONES = ["bad", "warn", "quiet", "good"];
const MOST_COLUMNS = 6;
const MOST_IN_ORDER = 12; // more than these do not fit, so the worst come first

function ago(seconds) {
  if (seconds === null) return "No frame yet";
  const [size, unit] = seconds < 120 ? [1, "s"] : seconds < 7200 ? [60, "min"] : [3600, "h"];
  return `Last frame ${Math.floor(seconds / size)} ${unit} ago`;
}

function whyNotLive(grid, area) {
  if (area.state === "unknown") return ["The dashboard cannot be reached"];
  if (area.state === "refused") return [area.refusal];
  if (grid.results) return ["The files have nothing for this time"];
  const source = area.source_connected ? "Running; its source is quiet" : "Running; no source connected";
  return [ago(area.age_s), { no_frames: source, dead: "Its buses are not known" }[area.state]];
}

function worst(grid, state, area, tally) {
  const ranked = [
    [tally.cutOff, "bad", "Islanded"],
    [tally.dead, "bad", tally.dead > 1 ? "Dead buses" : "Dead bus"],
    [tally.unobservable, "bad", "Unobservable"],
    [area.alarms, "bad", counted(area.alarms, "alarm")],
    [area.source_connected === false, "warn", "No source"],
    [area.time !== state.time, "warn", "Out of step"],
    [tally.opened.length, "warn", "Line open"],
    [area.bad_channels.length + area.silent_pmus.length + area.wrong_clocks.length, "warn", "PMU fault"],
    [tally.degraded, "warn", "Degraded"],
    [unheard(area).length + area.troubles.length, "warn", "Trouble"],
    [true, "good", grid.results ? "Normal" : "Live"],
  ];
  return ranked.find(([applies]) => applies).slice(1);
}

function liveLines(grid, state, area, tally) {
  const isOwn = ({ subject }) =>
    subject
      .split("#")[0]
      .split("-")
      .some((bus) => grid.buses.area[grid.row.get(Number(bus))] === area.name);
  const mw = area.export_mw;
  const exchange = mw !== null && `${mw < 0 ? "Imports" : "Exports"} ${grid.power(Math.abs(mw))}`;
  const figures = [area.frequency_hz && hertz(area.frequency_hz), grid.areas.length > 1 && exchange];
  const faults = dotted(
    ...graveFaults(tally),
    area.alarms && alarmsInWords(state.alarms.find(isOwn), area.alarms),
    ...unheard(area).map(([name, standing]) => `${name} ${standing.replace("_", " ")}`),
    ...lesserFaults(tally, [area]),
    ...area.troubles,
  );
  const pace =
    area.frames_per_s !== null &&
    `${area.frames_per_s.toFixed(0)} frames/s · ${area.latency_ms.toFixed(0)} ms`;
  return [
    element("span", { class: "figures" }, ...figures.map((figure) => element("span", {}, figure))),
    faults.replace(/^(line|channel|overload|low|high) /, capital) ||
      dotted(busesThatAre(tally.inferred, "inferred"), pace),
  ];
}

function card(grid, state, area, tally) {
  const isLive = area.state === "live";
  const [tone, word] = isLive ? worst(grid, state, area, tally) : NOT_LIVE[area.state];
  const [first, second] = isLive ? liveLines(grid, state, area, tally) : whyNotLive(grid, area);
  return element(
    "li",
    { "data-area": area.name, "data-state": area.state, "data-tone": tone },
    element("div", { class: "head" }, element("h2", {}, area.name), badge(tone, word)),
    element("p", {}, first),
    element("p", { class: "muted", title: second || "" }, second || "\u00a0"),
  );
}

export function showCards(grid, state, tallies) {
  const areas = state?.areas ?? grid.areas.map(({ name }) => ({ name, state: "unknown" }));
  const cards = areas.map((area, at) => card(grid, state, area, tallies.areas[at]));
  const rank = (made) => TONES.indexOf(made.dataset.tone);
  if (cards.length > MOST_IN_ORDER) cards.sort((one, other) => rank(one) - rank(other));
  const holder = byId("areas");
  holder.classList.toggle("many", cards.length > MOST_IN_ORDER);
  holder.style.setProperty("--columns", Math.ceil(cards.length / Math.ceil(cards.length / MOST_COLUMNS)));
  show(holder, ...cards);
}
