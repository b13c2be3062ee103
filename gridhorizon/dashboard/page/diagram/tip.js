// The tip over the bus or branch under the pointer.

import { byId, element, show } from "../dom.js";
import { amount, degrees, dotted, isKnown, QUALITIES } from "../words.js";

function ofBus(grid, { state, choice }, row) {
  const [magnitude, angle] = [
    state?.buses.vm_pu[row],
    grid.angle(state, row, grid.row.get(choice.reference)),
  ];
  const values = dotted(
    grid.kilovolts(row, magnitude),
    isKnown(magnitude) && amount(magnitude, 4, "pu"),
    angle !== null && degrees(angle),
    QUALITIES[state?.buses.quality[row] ?? "stale"][1],
  );
  return [element("b", {}, `Bus ${grid.label(row)}`), ` in ${grid.buses.area[row]}\n${values}`];
}

function ofBranch(grid, { state }, branch) {
  const name = grid.branches.name[branch];
  const [from, to, loading] = ["p_from_mw", "p_to_mw", "loading_pct"].map(
    (key) => state?.branches[key][branch],
  );
  const flow =
    isKnown(from) &&
    `${grid.power(Math.max(from, to), "MW", 1)} to bus ${grid.branches.ends[branch][from < 0 ? 0 : 1]}`;
  const values = dotted(flow, isKnown(loading) && amount(loading, 0, "%")) || "No data";
  return [element("b", {}, `Branch ${name}`), `\n${state?.open_branches.includes(name) ? "Open" : values}`];
}

export function showTip(diagram, hovered) {
  const [tip, { grid, scene }] = [byId("tip"), diagram];
  tip.hidden = hovered === null;
  diagram.canvas.classList.toggle("pointing", !tip.hidden);
  if (tip.hidden) return;
  show(tip, ...("row" in hovered ? ofBus(grid, scene, hovered.row) : ofBranch(grid, scene, hovered.branch)));
  const [x, y] = hovered.point;
  tip.style.left = `${Math.max(0, Math.min(x - tip.offsetWidth / 2, diagram.width - tip.offsetWidth))}px`;
  tip.style.top = `${y > 70 ? y - tip.offsetHeight - 14 : y + 16}px`;
}
