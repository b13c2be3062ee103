// Flows on the diagram. The largest in view get arrows; figures come with zoom.

import { amount, dotted, isKnown } from "../words.js";
import { DETAIL_FROM_PX } from "./backdrop.js";
import { drawArrows, drawCross, drawLines, drawText } from "./marks.js";

const HEAVY_FROM_PCT = 80;
const MOST_ARROWS = 250;
const LOADING_FROM_PX = 100;
const LETTER_PX = 7.5;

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
  drawLines(
    pen,
    theme,
    overloads.map(({ subject }) => segments[grid.branchAt.get(subject)]),
    "overload",
  );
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

/** The chosen branch's and the overloads' show at any zoom. Others are left out where they would cover something. */
export function drawFlowLabels(pen, diagram, arrows) {
  const { grid, theme, scale } = diagram;
  const { state, choice } = diagram.scene;
  if (!state) return;
  const { p_from_mw, p_to_mw, loading_pct } = state.branches;
  const alarmed = new Set(state.alarms.map(({ subject }) => grid.branchAt.get(subject)));
  const first = new Set([grid.branchAt.get(choice.branch), ...alarmed]);
  const isClose = scale >= DETAIL_FROM_PX;
  const buses = isClose ? diagram.points.filter((point) => diagram.inView(point)).flatMap(roomOfBus) : [];
  const labels = [];
  for (const branch of new Set([...first, ...(isClose ? arrows.keys() : [])])) {
    if (!isKnown(p_from_mw[branch])) continue;
    const isAlarmed = alarmed.has(branch);
    const text = dotted(
      (!isAlarmed || scale >= LOADING_FROM_PX) && grid.power(Math.max(p_from_mw[branch], p_to_mw[branch])),
      (isAlarmed || scale >= LOADING_FROM_PX) &&
        loading_pct[branch] !== null &&
        amount(loading_pct[branch], 0, "%"),
    );
    const [[x, y, , , size], half] = [
      arrows.get(branch) ?? [...middle(diagram.segments[branch]), 0, 0, 3],
      (LETTER_PX * text.length) / 2,
    ];
    const offsets = [
      [0, -size - 6],
      [0, size + 6],
      [half + size, 0],
      [-half - size, 0],
    ];
    const spots = offsets
      .map(([dx, dy]) => [x + dx, y + dy, half, 6])
      .filter((spot) => isClear(spot, labels));
    const spot = spots.find((each) => isClear(each, buses)) ?? (first.has(branch) && spots[0]);
    if (!spot) continue;
    labels.push(spot);
    drawText(
      pen,
      theme,
      text,
      spot[0],
      spot[1],
      isAlarmed ? "700 11px" : "10px",
      isAlarmed ? theme.bad : theme.accent,
    );
  }
}

// A box is its middle, and half its width and height. A bus has its number and its voltage below it.
const roomOfBus = ([x, y]) => [
  [x, y + 6, 10, 16],
  [x, y + 27, 24, 5],
];

const isClear = ([x, y, width, height], boxes) =>
  boxes.every((box) => Math.abs(x - box[0]) >= width + box[2] || Math.abs(y - box[1]) >= height + box[3]);
