// What seldom changes on the diagram: the areas' ground, islands, lines, and the buses' numbers and names.

import { drawLines, drawText, hatching } from "./marks.js";

export const NUMBERS_FROM_PX = 23;
export const DETAIL_FROM_PX = 55;
const LONGEST_NAME = 14;

export function drawBackdrop(pen, diagram, live) {
  drawAreas(pen, diagram, live);
  drawIslands(pen, diagram);
  drawBranches(pen, diagram);
}

export function drawLettering(pen, diagram) {
  const { grid, theme, scale, radius } = diagram;
  diagram.points.forEach(([x, y], row) => {
    if (!diagram.inView([x, y])) return;
    drawText(pen, theme, grid.buses.number[row], x, y + radius + 8, "10px", theme.muted);
    const name = scale >= DETAIL_FROM_PX && grid.buses.name[row];
    const short = name.length > LONGEST_NAME ? `${name.slice(0, LONGEST_NAME - 1)}…` : name;
    if (name) drawText(pen, theme, short, x, y - radius - 8, "600 10px", theme.text);
  });
}

function drawAreas(pen, diagram, live) {
  const { grid, theme } = diagram;
  grid.areas.forEach((area, at) => {
    pen.beginPath();
    for (const ring of area.outline)
      roundedRing(
        pen,
        ring.map((corner) => diagram.toScreen(corner)),
      );
    const hue = 215 + 137.5 * at;
    pen.fillStyle = theme.dark ? `oklch(0.29 0.025 ${hue})` : `oklch(0.955 0.018 ${hue})`;
    if (!live[at]) pen.fillStyle = hatching(pen, theme);
    pen.fill("evenodd");
    Object.assign(pen, { strokeStyle: theme.panel, lineWidth: 4 });
    pen.stroke();
  });
}

/** An island that is cut off lies on a band of colour, with an edge. */
function drawIslands(pen, { grid, theme, scene: { state }, points, scale }) {
  if (!state?.islands.some((island) => island.cut_off)) return;
  const { island } = state.buses;
  const shape = new Path2D();
  const selves = points.map((_, row) => [row, row]);
  for (const [from, to] of [...grid.ends, ...selves]) {
    if (island[from] !== island[to] || !state.islands[island[from]]?.cut_off) continue;
    shape.moveTo(...points[from]);
    shape.lineTo(points[to][0] + 0.01, points[to][1]);
  }
  const width = Math.min(Math.max(1.3 * scale, 10), 48);
  for (const [strokeStyle, lineWidth] of [
    [theme.bad, width + 3],
    [theme.island, width],
  ]) {
    Object.assign(pen, { strokeStyle, lineWidth, lineCap: "round" });
    pen.stroke(shape);
  }
  pen.lineCap = "butt";
}

function drawBranches(pen, { grid, theme, scene: { state }, segments, scale }) {
  const opened = new Set(state?.open_branches);
  const lines = { line: [], idle: [], tie: [], open: [] };
  grid.ends.forEach(([from, to], branch) => {
    const closed = grid.areaOf[from] === grid.areaOf[to] ? "line" : "tie";
    const kind = !grid.branches.in_service[branch]
      ? "idle"
      : opened.has(grid.branches.name[branch])
        ? "open"
        : closed;
    lines[kind].push(segments[branch]);
  });
  const weight = Math.min(Math.max(scale / 24, 0.4), 1.2);
  for (const [kind, pairs] of Object.entries(lines)) drawLines(pen, theme, pairs, kind, weight);
}

function roundedRing(pen, corners) {
  const halfway = (at) =>
    corners.at(at).map((value, axis) => (value + corners[(at + 1) % corners.length][axis]) / 2);
  pen.moveTo(...halfway(-1));
  corners.forEach((corner, at) => pen.quadraticCurveTo(...corner, ...halfway(at)));
  pen.closePath();
}
