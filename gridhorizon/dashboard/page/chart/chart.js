// Keeps the chart up to date with what is chosen.

import { byId, element, themeColours } from "../dom.js";
import { layout, traces } from "./figure.js";
import { branchPlot, busPlot, errorPlot } from "./plots.js";

const PERIOD_MS = 1000;
const PATIENCE_MS = 5000;
const RECENT_S = 1.5;

/** Returns a function that redraws the chart as soon as it can. */
export function keepCharting(grid, choice, calibration, latestState) {
  const holder = byId("chart");
  let library, timer, isBusy, isWanted;

  function subject() {
    if (calibration.chosen) return choice.error;
    if (choice.branch) return `api/branches/${encodeURIComponent(choice.branch)}`;
    return `api/buses/${choice.bus}?reference=${choice.reference}`;
  }

  async function plotOf(query, state) {
    if (calibration.chosen) return errorPlot(calibration.chosen);
    const [address, now] = [new URL(query, location), grid.results ? state.time : null];
    const branch = grid.branchAt.get(choice.branch);
    if (now !== null) address.searchParams.set("time", now);
    const minute = await (await fetch(address, { signal: AbortSignal.timeout(PATIENCE_MS) })).json();
    if (branch === undefined) return busPlot(minute, now);
    return branchPlot(minute, now, grid.branches.ends[branch], state.branches.p_from_mw[branch]);
  }

  async function draw(state) {
    // The library is large, so it is loaded after the first picture.
    await (library ??= new Promise((onload, onerror) => {
      const script = element("script", { src: "page/plotly.min.js" });
      document.head.append(Object.assign(script, { onload, onerror }));
    }));
    const query = subject();
    const [plot, theme] = [await plotOf(query, state), themeColours()];
    await Plotly.react(holder, traces(plot, theme), layout(holder, plot, theme), { displayModeBar: false });
    holder.dataset.shows = query;
    return plot.x.some((x, at) => (plot.cursor || x >= -RECENT_S) && plot.panes[0].values[at] !== null);
  }

  async function refresh() {
    holder.classList.toggle("outdated", holder.dataset.shows !== subject());
    isWanted = isBusy;
    if (isBusy) return;
    clearTimeout(timer);
    isBusy = true;
    const isFresh = latestState() && (await draw(latestState()).catch(() => false));
    isBusy = false;
    holder.classList.toggle("stale", !isFresh);
    holder.classList.toggle("outdated", holder.dataset.shows !== subject());
    if (isWanted || !grid.results || !isFresh) timer = setTimeout(refresh, isWanted ? 0 : PERIOD_MS);
  }

  new ResizeObserver(refresh).observe(holder);
  return refresh;
}
