// Flows on the diagram. The largest in view get arrows; figures come with zoom.

import { amount, dotted } from "../words.js";
import { DETAIL_FROM_PX } from "./backdrop.js";
import { drawArrows, drawCross, drawLines, drawText } from "./marks.js";

const HEAVY_FROM_PCT = 80;
const MOST_ARROWS = 250;
const LABEL_SIZE_PX = [62, 13];

const middle = ([from, to]) => [(from[0] + to[0]) / 2, (from[1] + to[1]) / 2];

/** Returns the arrows by branch, the largest flow first. */
export function drawFlows(pen, diagram) {
  const { grid, theme, segments } = diagram;
  const { state, choice } = diagram.scene;
  if (choice.branch) drawLines(pen, theme, [segments[grid.branchAt.get(choice.branch)]], "chosen");
  if (!state) return new Map();
  const overloads = state.alarms.filter(({ kind }) => kind === "overload");
  const heavy = segments.filter((_, branch) => state.branches.loading_pct[branch] >= HEAVY_FROM_PCT);
  drawLines(pen, theme, heavy, "heavy");
  drawLines(pen, theme, overloads.map(({ subject }) => segments[grid.branchAt.get(subject)]), "overload");
  const arrows = arrowsOf(diagram, state.branches.p_from_mw);
  drawArrows(pen, theme.arrow, arrows.values());
  for (const branch of grid.opened(state)) drawCross(pen, theme, ...middle(segments[branch]));
  return arrows;
}

function arrowsOf(diagram, powers) {
  const { grid, segments, radius } = diagram;
  const [found, least] = [[], 0.005 * grid.typical_mva];
  segments.forEach(([from, to], branch) => {
    const length = Math.hypot(to[0] - from[0], to[1] - from[1]);
    const fits = length > 2 * radius + 8 && diagram.inView(middle([from, to]), 0);
    if (fits && Math.abs(powers[branch]) >= least) found.push([branch, Math.abs(powers[branch]), length]);
  });
  found.sort((one, other) => other[1] - one[1]);
  const largest = Math.min(Math.max(0.25 * diagram.scale, 4), 9);
  return new Map(
    found.slice(0, MOST_ARROWS).map(([branch, power, length]) => {
      const [from, to] = segments[branch];
      const along = [0, 1].map((axis) => (Math.sign(powers[branch]) * (to[axis] - from[axis])) / length);
      const size = largest * (0.4 + 0.6 * Math.sqrt(power / found[0][1]));
      return [branch, [...middle([from, to]), ...along, size]];
    }),
  );
}

/** One that would cover another is left out. The chosen branch's and the overloads' come first, at any zoom. */
export function drawFlowLabels(pen, diagram, arrows) {
  const { grid, theme } = diagram;
  const { state, choice } = diagram.scene;
  if (!state) return;
  const alarmed = new Set(state.alarms.map(({ subject }) => grid.branchAt.get(subject)));
  const isClose = diagram.scale >= DETAIL_FROM_PX;
  const taken = [];
  for (const branch of new Set([grid.branchAt.get(choice.branch), ...alarmed, ...(isClose ? arrows.keys() : [])])) {
    if (!arrows.has(branch)) continue;
    const [x, y, , , size] = arrows.get(branch);
    const at = [x, y - size - 6];
    if (taken.some((other) => at.every((value, axis) => Math.abs(value - other[axis]) < LABEL_SIZE_PX[axis]))) continue;
    taken.push(at);
    const { p_from_mw, p_to_mw, loading_pct } = state.branches;
    const sent = grid.power(Math.max(p_from_mw[branch], p_to_mw[branch]));
    const loading = loading_pct[branch] !== null && amount(loading_pct[branch], 0, "%");
    const [font, colour] = alarmed.has(branch) ? ["700 11px", theme.bad] : ["10px", theme.accent];
    const isBrief = alarmed.has(branch) && !isClose;
    drawText(pen, theme, dotted(!isBrief && sent, loading), ...at, font, colour);
  }
}
