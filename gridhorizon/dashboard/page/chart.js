// A bus's last minute, drawn by plotly.js. It is given numbers and fixed words only, since it reads markup.

import { byId, element, themeColours } from "./dom.js";

const PERIOD_MS = 1000;
const PATIENCE_MS = 5000;
const SHORTEST_SPAN_S = 10;
const BAND_POINTS = 360;
const RECENT_POINTS = 30;

/** The band as closed shapes, one for each unbroken run: a fill between two lines would bridge the gaps. */
function band(seconds, values, deviations) {
  const shapes = [];
  let run = [];
  for (let at = 0; at <= values.length; at++) {
    if ((values[at] ?? null) !== null && deviations[at] !== null) run.push(at);
    else if (run.length) {
      const edge = (sign) =>
        outermost(
          run.map((k) => [seconds[k], values[k] + 2 * sign * deviations[k]]),
          sign,
          seconds.length,
        );
      shapes.push([...edge(1), ...edge(-1).reverse(), [null, null]]);
      run = [];
    }
  }
  return { x: shapes.flat().map(([x]) => x), y: shapes.flat().map(([, y]) => y) };
}

/** Filling a jagged shape is slow, so of the points that share a pixel or two only the outermost is kept. */
function outermost(points, sign, pointsInChart) {
  const step = Math.ceil(pointsInChart / BAND_POINTS);
  const kept = [points[0]];
  for (let at = 0; at < points.length; at += step) {
    kept.push(
      points.slice(at, at + step).reduce((best, point) => (sign * point[1] > sign * best[1] ? point : best)),
    );
  }
  return [...kept, points.at(-1)];
}

function traces(minute, x, theme) {
  return [
    ["vm_pu", "vm_std", "y", ".4f"],
    ["va_deg", "va_std_deg", "y2", ".2f"],
  ].flatMap(([name, std, yaxis, digits]) => {
    const shared = { mode: "lines", yaxis, showlegend: yaxis === "y", yhoverformat: digits };
    const truth = minute[`true_${name}`];
    return [
      {
        ...shared,
        name: "±2σ",
        ...band(x, minute[name], minute[std]),
        fill: "toself",
        fillcolor: theme.band,
        line: { width: 0 },
        hoverinfo: "skip",
      },
      { ...shared, name: "Estimate", x, y: minute[name], line: { color: theme.accent, width: 1.2 } },
      ...(truth
        ? [
            {
              ...shared,
              name: "Truth",
              x,
              y: truth,
              line: { color: theme.text, width: 1.3, dash: "3px,2px" },
            },
          ]
        : []),
    ];
  });
}

/** Holds every value, and the band's usual width: one doubtful frame must not flatten the curve. */
function range(minute, name, std) {
  const sorted = (...lists) => Float64Array.from(lists.flat().filter((value) => value !== null)).sort();
  const [values, deviations] = [sorted(minute[name], minute[`true_${name}`] ?? []), sorted(minute[std])];
  if (!deviations.length) return { autorange: true };
  const room = 2.5 * deviations[Math.floor(0.9 * deviations.length)] + 0.03 * (values.at(-1) - values[0]);
  return { range: [values[0] - (room || 1), values.at(-1) + (room || 1)] };
}

function layout(holder, minute, x, theme) {
  const axis = { gridcolor: theme.edge, zeroline: false, fixedrange: true, ticklabelstandoff: 4 };
  const first = x[minute.vm_pu.findIndex((value) => value !== null)] ?? -60;
  return {
    width: holder.clientWidth,
    height: holder.clientHeight,
    margin: { l: 66, r: 16, t: 30, b: 26 },
    font: { family: theme.font, size: 11, color: theme.muted },
    paper_bgcolor: theme.panel,
    plot_bgcolor: theme.panel,
    hovermode: "x unified",
    hoverlabel: { bgcolor: theme.panel, bordercolor: theme.edge, font: { color: theme.text } },
    dragmode: false,
    legend: {
      orientation: "h",
      x: 1,
      xanchor: "right",
      y: 1,
      yanchor: "bottom",
      itemclick: false,
      itemdoubleclick: false,
    },
    xaxis: {
      ...axis,
      anchor: "y2",
      range: [Math.min(first, -SHORTEST_SPAN_S), 0],
      ticksuffix: " s",
      hoverformat: ".1f",
    },
    yaxis: {
      ...axis,
      ...range(minute, "vm_pu", "vm_std"),
      domain: [0.54, 1],
      nticks: 5,
      title: { text: "Magnitude, pu", font: { size: 11 } },
    },
    yaxis2: {
      ...axis,
      ...range(minute, "va_deg", "va_std_deg"),
      domain: [0, 0.46],
      nticks: 5,
      title: { text: "Angle, °", font: { size: 11 } },
    },
  };
}

/** Keeps the chart up to date with `choice`. Returns a function that redraws it at once. */
export function keepCharting(choice, isConnected) {
  const holder = byId("chart");
  const library = new Promise((onload, onerror) => {
    document.head.append(
      Object.assign(element("script", { src: "page/plotly.min.js" }), { onload, onerror }),
    );
  });
  let timer, latest;

  async function refresh() {
    clearTimeout(timer);
    const turn = (latest = {});
    const query = `api/buses/${choice.bus}?reference=${choice.reference}`;
    let minute;
    try {
      await library;
      if (isConnected())
        minute = await (await fetch(query, { signal: AbortSignal.timeout(PATIENCE_MS) })).json();
    } catch {
      // The chart is dimmed below, and the next turn tries again.
    }
    if (turn !== latest) return;
    timer = setTimeout(refresh, PERIOD_MS);
    holder.classList.toggle(
      "stale",
      !minute || minute.vm_pu.slice(-RECENT_POINTS).every((value) => value === null),
    );
    if (minute) {
      const [theme, x] = [themeColours(), minute.time.map((time) => time - minute.time.at(-1))];
      await Plotly.react(holder, traces(minute, x, theme), layout(holder, minute, x, theme), {
        displayModeBar: false,
      });
      holder.dataset.shows = query;
    }
    holder.classList.toggle("outdated", holder.dataset.shows !== query);
  }

  new ResizeObserver(refresh).observe(holder);
  return refresh;
}
