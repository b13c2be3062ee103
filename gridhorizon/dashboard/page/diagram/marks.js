// The diagram's symbols, which the key draws too. Every fault has a shape, not just a colour.

const OUTLINED_FROM_PX = 1.3; // smaller buses are plain dots, which are quick to draw by the thousand

function polygon(pen, x, y, corners) {
  pen.beginPath();
  for (const [dx, dy] of corners) pen.lineTo(x + dx, y + dy);
  pen.closePath();
}

function paint(pen, fill, stroke, width) {
  Object.assign(pen, { fillStyle: fill, strokeStyle: stroke, lineWidth: width });
  if (fill) pen.fill();
  pen.stroke();
}

export function drawBus(pen, theme, x, y, radius, { pmu, quality, colour, alarm }) {
  if (quality === "dead") return drawDead(pen, theme, x, y, Math.max(radius, 5.5));
  if (alarm) drawAlarm(pen, theme, x, y, radius, alarm);
  if (radius < OUTLINED_FROM_PX && quality === "ok" && colour) {
    pen.fillStyle = colour;
    return pen.fillRect(x - radius, y - radius, 2 * radius, 2 * radius);
  }
  if (quality === "degraded") {
    const size = Math.max(1.1 * radius + 1.8, 5.5);
    polygon(pen, x, y, [
      [0, -1.25 * size],
      [1.15 * size, 0.75 * size],
      [-1.15 * size, 0.75 * size],
    ]);
    paint(pen, theme["warn-mark"], theme.rim, 1);
  } else if (quality === "unobservable") {
    const size = Math.max(1.3 * radius + 2.5, 7);
    polygon(pen, x, y, [
      [0, -size],
      [size, 0],
      [0, size],
      [-size, 0],
    ]);
    paint(pen, theme.bad, theme.rim, 1);
  }
  if (quality === "inferred" && radius >= OUTLINED_FROM_PX) {
    pen.setLineDash([2, 2]);
    pen.beginPath();
    pen.arc(x, y, radius, 0, 2 * Math.PI);
    paint(pen, theme.panel, theme.text, 1);
    pen.setLineDash([]);
  }
  const size = quality && quality !== "ok" ? 0.6 * radius : radius;
  pen.beginPath();
  if (pmu) pen.rect(x - 0.92 * size, y - 0.92 * size, 1.84 * size, 1.84 * size);
  else pen.arc(x, y, size, 0, 2 * Math.PI);
  paint(pen, colour ?? theme.panel, colour ? theme.rim : theme.muted, Math.min(1, radius / 5));
}

function drawDead(pen, theme, x, y, radius) {
  pen.beginPath();
  pen.arc(x, y, radius, 0, 2 * Math.PI);
  paint(pen, theme.dead, theme.text, 1.5);
  pen.beginPath();
  for (const slope of [1, -1]) {
    pen.moveTo(x - 0.45 * radius, y - 0.45 * radius * slope);
    pen.lineTo(x + 0.45 * radius, y + 0.45 * radius * slope);
  }
  paint(pen, null, "#fff", 1.8);
}

/** A ring with a point that shows which way the voltage is out. */
function drawAlarm(pen, theme, x, y, radius, kind) {
  const [reach, up] = [radius + 3, kind === "voltage_high" ? -1 : 1];
  pen.beginPath();
  pen.arc(x, y, reach, 0, 2 * Math.PI);
  paint(pen, theme.panel, theme.bad, 2.5);
  polygon(pen, x - reach - 6, y, [
    [-3.5, -3.5 * up],
    [3.5, -3.5 * up],
    [0, 4 * up],
  ]);
  paint(pen, theme.bad, theme.bad, 1);
}

/** Each arrow is [x, y, dx, dy, size]: its middle, and a unit vector. */
export function drawArrows(pen, colour, arrows) {
  pen.fillStyle = colour;
  for (const [x, y, dx, dy, size] of arrows) {
    const corners = [
      [1, 0],
      [-0.8, 0.75],
      [-0.8, -0.75],
    ];
    polygon(
      pen,
      x,
      y,
      corners.map(([on, off]) => [size * (on * dx - off * dy), size * (on * dy + off * dx)]),
    );
    pen.fill();
  }
}

export function drawFlag(pen, theme, x, y) {
  pen.beginPath();
  pen.arc(x, y, 7, 0, 2 * Math.PI);
  paint(pen, theme.bad, theme.panel, 1.5);
  pen.fillStyle = theme.panel;
  pen.fillRect(x - 1, y - 4, 2, 5);
  pen.fillRect(x - 1, y + 2, 2, 2);
}

export function drawRing(pen, x, y, radius, colour, dashes = []) {
  pen.setLineDash(dashes);
  pen.beginPath();
  pen.arc(x, y, radius + 5, 0, 2 * Math.PI);
  paint(pen, null, colour, dashes.length ? 1.5 : 2.5);
  pen.setLineDash([]);
}

/** `lines` are pairs of points. A branch that is `idle` is out of service in the case. */
export function drawLines(pen, theme, lines, kind, weight = 1) {
  const [colour, width, dashes] = {
    line: [theme.line, 1.1 * weight, []],
    tie: [theme.tie, 1.8 * weight, []],
    idle: [theme.line, 1.1 * weight, [2, 4]],
    open: [theme.bad, 2.5, [5, 4]],
    heavy: [theme["warn-mark"], 3.5, []],
    overload: [theme.bad, 6, []],
    core: [theme.panel, 1.5, []],
    chosen: [theme.band, 13, []],
  }[kind];
  pen.setLineDash(dashes);
  for (const [from, to] of lines) {
    pen.beginPath();
    pen.moveTo(...from);
    pen.lineTo(...to);
    paint(pen, null, colour, width);
  }
  pen.setLineDash([]);
  if (kind === "overload") drawLines(pen, theme, lines, "core");
}

export function drawCross(pen, theme, x, y) {
  pen.beginPath();
  for (const slope of [1, -1]) {
    pen.moveTo(x - 5.5, y - 5.5 * slope);
    pen.lineTo(x + 5.5, y + 5.5 * slope);
  }
  paint(pen, null, theme.panel, 6.5);
  paint(pen, null, theme.bad, 3);
}

export function drawText(pen, theme, text, x, y, font, colour) {
  Object.assign(pen, { font: `${font} ${theme.font}`, textAlign: "center", textBaseline: "middle" });
  Object.assign(pen, { lineJoin: "round", lineWidth: 3, strokeStyle: theme.panel, fillStyle: colour });
  pen.strokeText(text, x, y);
  pen.fillText(text, x, y);
}

export function hatching(pen, theme) {
  const tile = new OffscreenCanvas(9, 9).getContext("2d");
  tile.moveTo(0, 9);
  tile.lineTo(9, 0);
  tile.globalAlpha = 0.55;
  paint(tile, null, theme.muted, 1);
  return pen.createPattern(tile.canvas, "repeat");
}
