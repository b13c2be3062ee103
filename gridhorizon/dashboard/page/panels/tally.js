// What is amiss with buses and lines, in each area and in all. The verdict and the cards both tell it.

import { ALARMS, counted } from "../words.js";

let earlierQuality;

const blank = () => ({
  ok: 0,
  inferred: 0,
  degraded: 0,
  unobservable: 0,
  dead: 0,
  stale: 0,
  cutOff: 0,
  opened: [],
});

export function tallyBuses(grid, state) {
  const [whole, areas] = [blank(), grid.areas.map(blank)];
  state?.buses.quality.forEach((quality, row) => {
    // One rejected reading can degrade a bus for a frame. The diagram shows that; words wait for the next state.
    const isBrief = !grid.results && earlierQuality?.[row] === "ok" && quality !== "dead";
    const isCutOff = state.islands[state.buses.island[row]]?.cut_off ?? false;
    for (const tally of [whole, areas[grid.areaOf[row]]]) {
      tally[isBrief ? "ok" : quality]++;
      tally.cutOff += isCutOff;
    }
  });
  for (const branch of grid.opened(state))
    for (const tally of new Set([whole, ...grid.ends[branch].map((row) => areas[grid.areaOf[row]])]))
      tally.opened.push(grid.branches.name[branch]);
  earlierQuality = state?.buses.quality;
  return { whole, areas };
}

export const busesThatAre = (count, what) => count && `${counted(count, "bus", "buses")} ${what}`;

const named = (names, one, what) =>
  names.length === 1 ? `${one} ${names[0]} ${what}` : names.length && `${names.length} ${one}s ${what}`;

export const graveFaults = (tally) => [
  busesThatAre(tally.cutOff, "islanded"),
  busesThatAre(tally.dead, "dead"),
  busesThatAre(tally.unobservable, "unobservable"),
];

export function alarmsInWords(worst, count) {
  if (!worst) return count && counted(count, "alarm");
  const place = `${worst.kind === "overload" ? "on" : "at bus"} ${worst.subject}`;
  const more = count > 1 ? ` and ${counted(count - 1, "more alarm")}` : "";
  return `${ALARMS[worst.kind].toLowerCase()} ${place}${more}`;
}

export function lesserFaults(tally, areas) {
  const listed = (key) => areas.flatMap((area) => area[key]);
  return [
    named(tally.opened, "line", "open"),
    named(listed("bad_channels"), "channel", "bad"),
    named(listed("silent_pmus"), "PMU", "silent"),
    named(listed("wrong_clocks"), "PMU", "off in time"),
    busesThatAre(tally.degraded, "degraded"),
  ];
}

export const unheard = (area) =>
  Object.entries(area.neighbours).filter(([, standing]) => standing !== "heard");
