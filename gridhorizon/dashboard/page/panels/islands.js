// Notices over the diagram: each island with its frequency, and a reference bus that is of no use.

import { byId, element, link, show } from "../dom.js";
import { counted, dotted, hertz } from "../words.js";

const MOST_SHOWN = 4;

export function showIslands(grid, state, choice) {
  const islands = state?.islands.length > 1 ? state.islands : [];
  const lines = islands.slice(0, MOST_SHOWN).map(({ buses, frequency_hz, cut_off }, at) => {
    const bus = grid.buses.number[state.buses.island.indexOf(at)];
    const name = at ? link({ bus }, `Island of bus ${bus}`) : "Main island";
    const facts = dotted(counted(buses, "bus", "buses"), frequency_hz && hertz(frequency_hz));
    return element("li", { class: "badge", "data-tone": cut_off ? "bad" : "quiet" }, name, `: ${facts}`);
  });
  const more = islands.length - MOST_SHOWN;
  if (more > 0)
    lines.push(element("li", { class: "badge", "data-tone": "quiet" }, counted(more, "more island")));
  show(byId("islands"), ...lines);

  const base = grid.row.get(choice.reference);
  byId("notice").hidden = !(state && choice.colour === "angle" && grid.angle(state, base, base) === null);
  const why = state?.buses.quality[base] === "dead" ? "is dead" : "has no live data";
  show(byId("notice"), `Reference bus ${choice.reference} ${why}. Choose another.`);
}
