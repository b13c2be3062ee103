// The line at the top of the page, which names all that is amiss, and the clock beside it.

import { byId, show } from "../dom.js";
import { capital, counted, dotted, hertz, utc } from "../words.js";
import { alarmsInWords, graveFaults, lesserFaults, unheard } from "./tally.js";

const MOST_NAMED = 3;

function verdict(grid, state, tally) {
  if (!state) return ["bad", "No connection to the dashboard: nothing here is live"];
  if (state.areas.every((area) => area.state === "waiting")) return ["quiet", "Waiting for the areas"];
  const areas = (condition, what, test = () => true) => {
    const names = state.areas
      .filter((area) => area.state === condition && test(area))
      .map(({ name }) => name);
    return (
      names.length && `${names.length > MOST_NAMED ? `${names.length} areas` : names.join(", ")} ${what}`
    );
  };
  const silences = [
    areas("dead", "not answering"),
    areas("refused", "refused"),
    areas("no_frames", "without frames"),
  ];
  const grave = dotted(...silences, ...graveFaults(tally), alarmsInWords(state.alarms[0], state.alarm_count));
  const lesser = dotted(
    areas("waiting", "not heard yet"),
    areas("live", "without a source", (area) => area.source_connected === false),
    areas("live", "out of step", (area) => area.time !== state.time),
    ...lesserFaults(tally, state.areas),
    !grave && !tally.degraded && areas("live", "missing a neighbour", (area) => unheard(area).length),
  );
  const text = dotted(grave, lesser) || areas("live", "in trouble", (area) => area.troubles.length);
  if (text)
    return [
      grave ? "bad" : "warn",
      state.areas.some(({ name }) => text.startsWith(name)) ? text : capital(text),
    ];
  const size = `${counted(state.areas.length, "area")}${grid.results ? "" : " live"}`;
  const inferred = tally.inferred ? `, ${tally.inferred} inferred` : "";
  return ["good", dotted(size, counted(grid.count, "bus", "buses") + inferred, "no faults")];
}

export function showVerdict(grid, state, tallies) {
  const [tone, text] = verdict(grid, state, tallies.whole);
  Object.assign(byId("verdict"), { title: text }).dataset.tone = tone;
  show(byId("verdict"), text);
  document.title = `${{ bad: "✕ ", warn: "▲ " }[state && tone] ?? ""}${grid.name} · gridhorizon`;

  const frequency = state?.islands[0]?.frequency_hz;
  show(byId("frequency"), frequency && hertz(frequency));
  const methods = new Set(state?.areas.map((area) => area.method).filter(Boolean));
  const time = state && state.time !== null && `${utc(state.time).join(" ")} UTC`;
  show(byId("clock"), dotted(grid.results && "Recorded", time, [...methods].join(", ")));
}
