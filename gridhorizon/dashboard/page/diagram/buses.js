// The buses as one state has them, and the flags and names that lie over everything.

import { amount } from "../words.js";
import { DETAIL_FROM_PX } from "./backdrop.js";
import { drawBus, drawFlag, drawRing, drawText } from "./marks.js";

const PLAIN = new Set(["ok", "inferred", "stale"]);

export function drawBuses(pen, diagram) {
  const { grid, theme, points, radius } = diagram;
  const { state, colours, choice } = diagram.scene;
  const alarms = new Map(state?.alarms.map(({ subject, kind }) => [grid.row.get(Number(subject)), kind]));
  const onTop = [];
  points.forEach((point, row) => {
    if (!diagram.inView(point)) return;
    const quality = state?.buses.quality[row] ?? "stale";
    const look = {
      pmu: grid.buses.pmu[row],
      quality,
      colour: colours[row],
      alarm: alarms.get(row),
    };
    if (look.alarm || !PLAIN.has(quality)) onTop.push([point, look]);
    else drawBus(pen, theme, ...point, radius, look);
    const magnitude = state?.buses.vm_pu[row] ?? null;
    if (diagram.scale < DETAIL_FROM_PX || magnitude === null) return;
    const voltage = grid.kilovolts(row, magnitude) || amount(magnitude, 3, "pu");
    drawText(pen, theme, voltage, point[0], point[1] + radius + 19, "10px", theme.text);
  });
  for (const [point, look] of onTop) drawBus(pen, theme, ...point, radius, look);
  drawRing(pen, ...points[grid.row.get(choice.reference)], radius, theme.text, [3, 2]);
  if (!choice.branch) drawRing(pen, ...points[grid.row.get(choice.bus)], radius + 1, theme.accent);
}

export function drawFlags(pen, { grid, theme, points, radius, scene: { state } }) {
  const faults = (state?.areas ?? []).flatMap((area) => [
    ...area.bad_channels,
    ...area.silent_pmus,
    ...area.wrong_clocks,
  ]);
  for (const subject of faults) {
    const point = points[grid.row.get(grid.busOf(subject))];
    if (point) drawFlag(pen, theme, point[0] + radius + 2, point[1] - radius - 2);
  }
}

export function drawNames(pen, diagram, live) {
  const { grid, theme, points, radius } = diagram;
  const { bus, branch, reference } = diagram.scene.choice;
  for (const number of [reference, ...(branch ? grid.branches.ends[grid.branchAt.get(branch)] : [bus])]) {
    const [x, y] = points[grid.row.get(number)];
    drawText(pen, theme, number, x, y + radius + 8, "700 11px", theme.text);
  }
  const font = diagram.scale * Math.sqrt(grid.count / grid.areas.length) > 50 ? "700 14px" : "700 10px";
  grid.areas.forEach((area, at) => {
    drawText(pen, theme, area.name, ...diagram.toScreen(area.label), font, live[at] ? theme.text : theme.bad);
  });
}
