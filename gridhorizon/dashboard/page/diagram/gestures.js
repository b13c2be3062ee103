// Mouse, touch and keyboard on the diagram.

import { byId } from "../dom.js";

const REACH_PX = 18;
const BRANCH_REACH_PX = 7;
const CLICK_SLACK_PX = 5;
const ZOOM_STEP = 1.6;
const ARROWS = { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowUp: [0, -1], ArrowDown: [0, 1] };

/** What is under a point: { row } of a bus, { branch }, or null. */
function under(diagram, point) {
  const onBus = diagram.nearest(point, diagram.radius + 3);
  const branch = onBus === null ? diagram.nearestBranch(point, BRANCH_REACH_PX) : null;
  const row = onBus ?? diagram.nearest(point, REACH_PX);
  return branch !== null ? { branch, point } : row === null ? null : { row, point: diagram.points[row] };
}

/** `onHover` gets what is under the pointer. */
export function listen(diagram, choice, onHover) {
  const { canvas, grid } = diagram;
  const choose = ({ row, branch }) =>
    choice.set(row === undefined ? { branch: grid.branches.name[branch] } : { bus: grid.buses.number[row] });
  const chosenPoint = () =>
    diagram.points[choice.branch ? grid.ends[grid.branchAt.get(choice.branch)][0] : grid.row.get(choice.bus)];
  const fingers = new Map();
  const pointOf = (event) => [event.offsetX, event.offsetY];
  let travelled = 0;

  canvas.addEventListener("pointerdown", (event) => {
    canvas.setPointerCapture(event.pointerId);
    fingers.set(event.pointerId, pointOf(event));
    travelled = fingers.size > 1 ? Infinity : 0;
  });
  canvas.addEventListener("pointermove", (event) => {
    const [from, to] = [fingers.get(event.pointerId), pointOf(event)];
    onHover(from ? null : under(diagram, to));
    if (!from) return;
    const other = [...fingers.values()].find((point) => point !== from);
    const apart = ([x, y], [otherX, otherY]) => Math.hypot(x - otherX, y - otherY);
    fingers.set(event.pointerId, to);
    travelled += apart(from, to);
    if (other) diagram.move(apart(to, other) / Math.max(apart(from, other), 1), other);
    else diagram.move(1, from, [to[0] - from[0], to[1] - from[1]]);
  });
  canvas.addEventListener("pointerup", (event) => {
    const found = under(diagram, pointOf(event));
    if (fingers.delete(event.pointerId) && travelled < CLICK_SLACK_PX && found) choose(found);
  });
  canvas.addEventListener("pointercancel", (event) => fingers.delete(event.pointerId));
  canvas.addEventListener("pointerleave", () => onHover(null));
  canvas.addEventListener("wheel", (event) => {
    if (event.deltaY > 0 && diagram.zoom === 1) return; // let the page scroll
    event.preventDefault();
    diagram.move(Math.exp(-event.deltaY * (event.deltaMode ? 0.06 : 0.002)), pointOf(event));
  });

  const zoomBy = (factor) => () => {
    const chosen = chosenPoint();
    diagram.move(factor, diagram.inView(chosen, 0) ? chosen : undefined);
  };
  const zooms = { "+": zoomBy(ZOOM_STEP), "=": zoomBy(ZOOM_STEP), "-": zoomBy(1 / ZOOM_STEP), 0: zoomBy(0) };
  byId("zoom-in").onclick = zooms["+"];
  byId("zoom-out").onclick = zooms["-"];
  byId("zoom-fit").onclick = zooms[0];
  canvas.addEventListener("keydown", (event) => {
    const arrow = ARROWS[event.key];
    if (event.ctrlKey || event.metaKey || event.altKey || !(arrow || zooms[event.key])) return;
    event.preventDefault();
    if (!arrow) return zooms[event.key]();
    const cost = (x, y) => {
      const [ahead, aside] = [x * arrow[0] + y * arrow[1], Math.abs(x * arrow[1] + y * arrow[0])];
      return ahead > 0 ? ahead + 2 * aside : Infinity;
    };
    const row = diagram.nearest(chosenPoint(), Infinity, cost);
    if (row !== null) choose({ row });
  });
}
