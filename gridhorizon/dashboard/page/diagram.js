// The network on a canvas. Areas and lines are kept as a backdrop, so a new state redraws only the buses.

import { themeColours } from "./dom.js";
import { drawBus, drawCross, drawLines, drawRing, drawText, hatching } from "./marks.js";

const MARGIN_PX = 8;
const CLOSEST_PX = 160; // the most that a usual line is stretched to
const NUMBERS_FROM_PX = 23;

export class Diagram {
  constructor(canvas, grid) {
    Object.assign(this, { canvas, grid, zoom: 1, scale: 1, width: 0, height: 0, theme: themeColours() });
    const points = [...grid.areas.flatMap((area) => area.outline.flat()), ...grid.buses.place];
    const ends = [0, 1].map((axis) => Float64Array.from(points, (point) => point[axis]).sort());
    this.size = ends.map((sorted) => sorted.at(-1) - sorted[0]);
    this.middle = ends.map((sorted) => (sorted.at(-1) + sorted[0]) / 2);
    this.centre = this.middle;
    this.backdrop = document.createElement("canvas");
    new ResizeObserver(() => this.look(this.centre, this.zoom)).observe(canvas);
  }

  /** `scene` has the live state or null, each bus's colour, and the chosen and the reference bus. */
  show(scene) {
    this.scene = scene;
    this.draw();
  }

  restyle() {
    this.theme = themeColours();
    this.backdropOf = null;
  }

  look(centre, zoom) {
    [this.width, this.height] = [this.canvas.clientWidth, this.canvas.clientHeight];
    const room = [this.width, this.height].map((side, axis) => (side - 2 * MARGIN_PX) / this.size[axis]);
    const fit = Math.max(Math.min(...room), 1e-3);
    this.zoom = Math.max(1, Math.min(zoom, Math.max(8, CLOSEST_PX / fit)));
    this.scale = fit * this.zoom;
    this.centre = centre.map((value, axis) => {
      const slack = (this.size[axis] / 2) * Math.min(1, 2 * (this.zoom - 1));
      return Math.min(Math.max(value, this.middle[axis] - slack), this.middle[axis] + slack);
    });
    this.canvas.classList.toggle("zoomed", this.zoom > 1);
    this.points = this.grid.buses.place.map((place) => this.toScreen(place));
    this.backdropOf = null;
    cancelAnimationFrame(this.pending);
    this.pending = requestAnimationFrame(() => this.draw());
  }

  toScreen([x, y]) {
    return [
      this.width / 2 + (x - this.centre[0]) * this.scale,
      this.height / 2 - (y - this.centre[1]) * this.scale,
    ];
  }

  /** Zooms about a point of the screen, and then moves that point by `shift`. */
  move(factor, about = [this.width / 2, this.height / 2], shift = [0, 0]) {
    const [centre, before] = [this.centre, this.scale];
    this.look(centre, this.zoom * factor);
    const travel = (offset, by) => offset / before - (offset + by) / this.scale;
    const [x, y] = [
      travel(about[0] - this.width / 2, shift[0]),
      travel(about[1] - this.height / 2, shift[1]),
    ];
    this.look([centre[0] + x, centre[1] - y], this.zoom);
  }

  bringIntoView(row) {
    if (this.points && !this.inView(this.points[row], -20)) this.look(this.grid.buses.place[row], this.zoom);
  }

  inView([x, y], beyond = 20) {
    return x > -beyond && y > -beyond && x < this.width + beyond && y < this.height + beyond;
  }

  /** The row of the bus whose offset from `point` costs least, if any costs less than `most`. */
  nearest(point, most, cost = Math.hypot) {
    let best = null;
    this.points?.forEach(([x, y], row) => {
      const found = cost(x - point[0], y - point[1]);
      if (found < most) [best, most] = [row, found];
    });
    return best;
  }

  get radius() {
    return Math.min(Math.max(0.3 * this.scale, 1.2), 8);
  }

  cleared(canvas) {
    const [width, height] = [this.width, this.height].map((side) => Math.round(side * devicePixelRatio));
    if (canvas.width !== width || canvas.height !== height) Object.assign(canvas, { width, height });
    const pen = canvas.getContext("2d");
    pen.setTransform(devicePixelRatio, 0, 0, devicePixelRatio, 0, 0);
    pen.clearRect(0, 0, this.width, this.height);
    return pen;
  }

  draw() {
    if (!this.scene || !this.width || !this.height) return;
    const { grid, theme, points, radius } = this;
    const { state, colours, bus, reference } = this.scene;
    const live = grid.areas.map((_, at) => state?.areas[at].state === "live");
    const opened = (state?.open_branches ?? []).map((name) => grid.branchAt.get(name));
    const wanted = `${live} ${opened} ${devicePixelRatio}`;
    if (this.backdropOf !== wanted) this.drawBackdrop(live, new Set(opened));
    this.backdropOf = wanted;

    const pen = this.cleared(this.canvas);
    pen.drawImage(this.backdrop, 0, 0, this.width, this.height);
    const troubles = (state?.areas ?? []).flatMap((area) => [...area.bad_channels, ...area.silent_pmus]);
    const suspects = new Set(troubles.map((subject) => grid.row.get(grid.busOf(subject))));
    const onTop = [];
    points.forEach((point, row) => {
      if (!this.inView(point)) return;
      const quality = state?.buses.quality[row] ?? "stale";
      const look = { pmu: grid.buses.pmu[row], quality, colour: colours[row], suspect: suspects.has(row) };
      if (look.suspect || (quality !== "ok" && quality !== "stale")) onTop.push([point, look]);
      else drawBus(pen, theme, ...point, radius, look);
    });
    for (const [point, look] of onTop) drawBus(pen, theme, ...point, radius, look);
    for (const branch of opened.filter((at) => grid.branches.in_service[at])) {
      const [from, to] = grid.ends[branch].map((row) => points[row]);
      drawCross(pen, theme, (from[0] + to[0]) / 2, (from[1] + to[1]) / 2);
    }
    drawRing(pen, ...points[grid.row.get(reference)], radius, theme.text, [3, 2]);
    drawRing(pen, ...points[grid.row.get(bus)], radius + 1, theme.accent);
    for (const number of [reference, bus]) {
      const [x, y] = points[grid.row.get(number)];
      drawText(pen, theme, number, x, y + radius + 8, "700 11px", theme.text);
    }
    grid.areas.forEach((area, at) => {
      drawText(
        pen,
        theme,
        area.name,
        ...this.toScreen(area.label),
        "700 14px",
        live[at] ? theme.text : theme.bad,
      );
    });
  }

  drawBackdrop(live, opened) {
    const { grid, theme, points } = this;
    const pen = this.cleared(this.backdrop);
    grid.areas.forEach((area, at) => {
      pen.beginPath();
      for (const ring of area.outline)
        roundedRing(
          pen,
          ring.map((corner) => this.toScreen(corner)),
        );
      const hue = 215 + 137.5 * at;
      pen.fillStyle = theme.dark ? `oklch(0.29 0.025 ${hue})` : `oklch(0.955 0.018 ${hue})`;
      if (!live[at]) pen.fillStyle = hatching(pen, theme);
      pen.fill("evenodd");
      Object.assign(pen, { strokeStyle: theme.panel, lineWidth: 4 });
      pen.stroke();
    });
    const lines = { line: [], idle: [], tie: [], open: [] };
    grid.ends.forEach(([from, to], branch) => {
      const closed = grid.areaOf[from] === grid.areaOf[to] ? "line" : "tie";
      const kind = !grid.branches.in_service[branch] ? "idle" : opened.has(branch) ? "open" : closed;
      lines[kind].push([points[from], points[to]]);
    });
    const weight = Math.min(Math.max(this.scale / 24, 0.5), 1.2);
    for (const [kind, pairs] of Object.entries(lines)) drawLines(pen, theme, pairs, kind, weight);
    if (this.scale < NUMBERS_FROM_PX) return;
    points.forEach(([x, y], row) => {
      if (this.inView([x, y]))
        drawText(pen, theme, grid.buses.number[row], x, y + this.radius + 8, "10px", theme.muted);
    });
  }
}

function roundedRing(pen, corners) {
  const halfway = (at) =>
    corners.at(at).map((value, axis) => (value + corners[(at + 1) % corners.length][axis]) / 2);
  pen.moveTo(...halfway(-1));
  corners.forEach((corner, at) => pen.quadraticCurveTo(...corner, ...halfway(at)));
  pen.closePath();
}
