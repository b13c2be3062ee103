// The key below the diagram. Each entry is drawn on a canvas of 26 by 22.

import { byId, element } from "../dom.js";
import { drawArrows, drawBus, drawCross, drawFlag, drawLines, drawRing, hatching } from "./marks.js";

function entries(theme) {
  const bus =
    (look, radius = 5, x = 13) =>
    (pen) =>
      drawBus(pen, theme, x, 12, radius, { colour: "#b5d0e6", ...look });
  const line = (kind) => (pen) =>
    drawLines(
      pen,
      theme,
      [
        [
          [1, 12],
          [25, 12],
        ],
      ],
      kind,
    );
  const ground = (pen, fillStyle) => Object.assign(pen, { fillStyle }).fillRect(2, 4, 22, 16);
  return {
    Bus: bus({}),
    PMU: bus({ pmu: true }),
    Reference: (pen) => drawRing(pen, 13, 12, 3, theme.text, [3, 2]),
    Inferred: bus({ quality: "inferred" }, 7),
    Degraded: bus({ quality: "degraded" }, 6),
    Unobservable: bus({ quality: "unobservable" }),
    Dead: bus({ quality: "dead" }, 7),
    "Voltage alarm": bus({ alarm: "voltage_low" }, 3.5, 17),
    "PMU fault": (pen) => drawFlag(pen, theme, 13, 12),
    Flow: (pen) => (line("line")(pen), drawArrows(pen, theme.arrow, [[13, 12, 1, 0, 5]])),
    "Tie line": line("tie"),
    "From 80 %": line("heavy"),
    Overload: line("overload"),
    Open: (pen) => (line("open")(pen), drawCross(pen, theme, 13, 12)),
    Island: (pen) => (
      ground(pen, theme.island),
      Object.assign(pen, { strokeStyle: theme.bad }).strokeRect(2, 4, 22, 16)
    ),
    "No data": (pen) => (ground(pen, hatching(pen, theme)), bus({ quality: "stale", colour: null })(pen)),
  };
}

export function showKey(theme) {
  const items = Object.entries(entries(theme)).map(([name, draw]) => {
    const canvas = element("canvas", { width: 52, height: 44 });
    canvas.getContext("2d").scale(2, 2);
    draw(canvas.getContext("2d"));
    return element("li", {}, canvas, name);
  });
  byId("key").replaceChildren(...items);
}
