// A plot as plotly.js wants it. It is given numbers and fixed words only, since it reads markup.

import { band } from "./band.js";

const SHORTEST_SPAN = 10;

export function traces({ x, panes }, theme) {
  return panes.flatMap(({ values, std, truth, digits, isSparse }, at) => {
    const shared = { mode: "lines", yaxis: at ? "y2" : "y", showlegend: !at, yhoverformat: `.${digits}f` };
    const fill = { fill: "toself", fillcolor: theme.band, line: { width: 0 }, hoverinfo: "skip" };
    const estimate = {
      mode: isSparse ? "lines+markers" : "lines",
      line: { color: theme.accent, width: 1.2 },
    };
    const dashed = { line: { color: theme.text, width: 1.3, dash: "3px,2px" } };
    return [
      { ...shared, name: "±2σ", ...band(x, values, std), ...fill },
      { ...shared, name: "Estimate", x, y: values, ...estimate },
      ...(truth ? [{ ...shared, name: "Truth", x, y: truth, ...dashed }] : []),
    ];
  });
}

/** Holds every value, and the band's usual width: one doubtful frame must not flatten the curve. */
function range({ values, std, truth, isSparse }) {
  const sorted = (...lists) => Float64Array.from(lists.flat().filter((value) => value !== null)).sort();
  const [known, deviations] = [sorted(values, truth ?? []), sorted(std)];
  if (isSparse || !deviations.length || !known.length) return { autorange: true };
  const room = 2.5 * deviations[Math.floor(0.9 * deviations.length)] + 0.03 * (known.at(-1) - known[0]);
  return { range: [known[0] - (room || 1), known.at(-1) + (room || 1)] };
}

export function layout(holder, { x, panes, cursor, suffix = " s" }, theme) {
  const axis = { gridcolor: theme.edge, zeroline: false, fixedrange: true, ticklabelstandoff: 4 };
  const first = x[panes[0].values.findIndex((value) => value !== null)] ?? -60;
  const domains =
    panes.length > 1
      ? [
          [0.54, 1],
          [0, 0.46],
        ]
      : [[0, 1]];
  const yAxes = panes.map((pane, at) => [
    at ? "yaxis2" : "yaxis",
    {
      ...axis,
      ...range(pane),
      domain: domains[at],
      nticks: 5,
      title: { text: pane.title, font: { size: 11 } },
    },
  ]);
  const line = {
    type: "line",
    x0: 0,
    x1: 0,
    yref: "paper",
    y0: 0,
    y1: 1,
    line: { color: theme.text, width: 1 },
  };
  return {
    width: holder.clientWidth,
    height: holder.clientHeight,
    margin: { l: 66, r: 16, t: 24, b: 24 },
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
    shapes: cursor ? [line] : [],
    xaxis: {
      ...axis,
      anchor: panes.length > 1 ? "y2" : "y",
      range: cursor ? [x[0], x.at(-1)] : [Math.min(first, -SHORTEST_SPAN), 0],
      ticksuffix: suffix,
      hoverformat: ".1f",
    },
    ...Object.fromEntries(yAxes),
  };
}
