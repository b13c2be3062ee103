// The network on a canvas: what is in view, and what is where. Areas and lines are kept as a backdrop.

import { themeColours } from "../dom.js";
import { drawBackdrop, drawLettering, NUMBERS_FROM_PX } from "./backdrop.js";
import { drawBuses, drawFlags, drawNames } from "./buses.js";
import { drawFlowLabels, drawFlows } from "./flows.js";

const MARGIN_PX = 8;
const CLOSEST_PX = 160; // the most that a usual line is stretched to

export class Diagram {
  constructor(canvas, grid) {
    Object.assign(this, { canvas, grid, zoom: 1, scale: 1, width: 0, height: 0, theme: themeColours() });
    const points = [...grid.areas.flatMap((area) => area.outline.flat()), ...grid.buses.place];
    const ends = [0, 1].map((axis) => Float64Array.from(points, (point) => point[axis]).sort());
    this.size = ends.map((sorted) => sorted.at(-1) - sorted[0]);
    this.middle = ends.map((sorted) => (sorted.at(-1) + sorted[0]) / 2);
    this.centre = this.middle;
    this.backdrop = document.createElement("canvas");
    this.lettering = document.createElement("canvas");
    new ResizeObserver(() => this.look(this.centre, this.zoom)).observe(canvas);
  }

  /** `scene` has the live state or null, each bus's colour, and the user's choices. */
  show(scene) {
    this.scene = scene;
    this.draw();
  }

  restyle() {
    this.theme = themeColours();
    this.backdropOf = null;
  }

  look(centre, zoom) {
    if (!this.canvas.clientWidth) return; // another view is in front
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
    this.segments = this.grid.ends.map((ends, branch) => this.segment(ends, branch));
    this.backdropOf = null;
    cancelAnimationFrame(this.pending);
    this.pending = requestAnimationFrame(() => this.draw());
  }

  /** Parallel circuits lie side by side. */
  segment(ends, branch) {
    const [from, to] = ends.map((row) => this.points[row]);
    const circuit = Number(this.grid.branches.name[branch].split("#")[1] ?? 1);
    if (circuit === 1) return [from, to];
    const [dx, dy] = [to[0] - from[0], to[1] - from[1]];
    const side = (circuit % 2 ? -1 : 1) * Math.floor(circuit / 2) * Math.sign(ends[1] - ends[0]);
    const shift = (side * 0.8 * this.radius) / (Math.hypot(dx, dy) || 1);
    return [from, to].map(([x, y]) => [x - dy * shift, y + dx * shift]);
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

  bringIntoView({ bus, branch }) {
    const { grid } = this;
    const rows = branch ? grid.ends[grid.branchAt.get(branch)] : [grid.row.get(bus)];
    if (this.points && !rows.some((row) => this.inView(this.points[row], -20)))
      this.look(grid.buses.place[rows[0]], this.zoom);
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

  nearestBranch([x, y], most) {
    let best = null;
    this.segments?.forEach(([[fromX, fromY], [toX, toY]], branch) => {
      const [dx, dy] = [toX - fromX, toY - fromY];
      const along = Math.min(Math.max(((x - fromX) * dx + (y - fromY) * dy) / (dx * dx + dy * dy), 0), 1);
      const found = Math.hypot(fromX + along * dx - x, fromY + along * dy - y);
      if (found < most) [best, most] = [branch, found];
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
    const { state } = this.scene;
    const live = this.grid.areas.map((_, at) => state?.areas[at].state === "live");
    const islands = state?.islands.length > 1 && state.buses.island;
    const wanted = `${live} ${state?.open_branches} ${islands} ${devicePixelRatio}`;
    if (this.backdropOf !== wanted) drawBackdrop(this.cleared(this.backdrop), this, live);
    const isLettered = this.scale >= NUMBERS_FROM_PX;
    if (this.backdropOf !== wanted && isLettered) drawLettering(this.cleared(this.lettering), this);
    this.backdropOf = wanted;

    const pen = this.cleared(this.canvas);
    pen.drawImage(this.backdrop, 0, 0, this.width, this.height);
    const arrows = drawFlows(pen, this);
    drawBuses(pen, this);
    if (isLettered) pen.drawImage(this.lettering, 0, 0, this.width, this.height);
    drawFlowLabels(pen, this, arrows);
    drawFlags(pen, this);
    drawNames(pen, this, live);
  }
}
