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

export function drawBus(pen, theme, x, y, radius, { pmu, quality, colour, suspect }) {
  if (radius < OUTLINED_FROM_PX && quality === "ok" && colour && !suspect) {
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
  const size = quality && quality !== "ok" ? 0.6 * radius : radius;
  pen.beginPath();
  if (pmu) pen.rect(x - 0.92 * size, y - 0.92 * size, 1.84 * size, 1.84 * size);
  else pen.arc(x, y, size, 0, 2 * Math.PI);
  paint(pen, colour ?? theme.panel, colour ? theme.rim : theme.muted, Math.min(1, radius / 5));
  if (suspect) drawFlag(pen, theme, x + radius + 2, y - radius - 2);
}

function drawFlag(pen, theme, x, y) {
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

/** `lines` are pairs of points. `kind` is line, tie, idle (out of service in the case) or open. */
export function drawLines(pen, theme, lines, kind, weight = 1) {
  const [colour, width, dashes] = {
    line: [theme.line, 1.1 * weight, []],
    tie: [theme.tie, 1.8 * weight, []],
    idle: [theme.line, 1.1 * weight, [2, 4]],
    open: [theme.bad, 2.5, [5, 4]],
  }[kind];
  pen.setLineDash(dashes);
  for (const [from, to] of lines) {
    pen.beginPath();
    pen.moveTo(...from);
    pen.lineTo(...to);
    paint(pen, null, colour, width);
  }
  pen.setLineDash([]);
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

/** For each entry of the key, how to draw it on a canvas of 26 by 24. */
export function keyEntries(theme) {
  const bus =
    (look, radius = 5) =>
    (pen) =>
      drawBus(pen, theme, 13, 13, radius, { colour: "#b5d0e6", ...look });
  const line = (kind) => (pen) =>
    drawLines(
      pen,
      theme,
      [
        [
          [1, 13],
          [25, 13],
        ],
      ],
      kind,
    );
  return {
    Bus: bus({}),
    PMU: bus({ pmu: true }),
    "Tie line": line("tie"),
    Reference: (pen) => drawRing(pen, 13, 13, 3, theme.text, [3, 2]),
    Degraded: bus({ quality: "degraded" }, 6),
    Unobservable: bus({ quality: "unobservable" }),
    "Bad or silent": (pen) => drawFlag(pen, theme, 13, 13),
    "Open line": (pen) => (line("open")(pen), drawCross(pen, theme, 13, 13)),
    "No live data": (pen) => {
      pen.fillStyle = hatching(pen, theme);
      pen.fillRect(2, 4, 22, 18);
      bus({ quality: "stale", colour: null })(pen);
    },
  };
}
