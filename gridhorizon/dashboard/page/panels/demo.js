// The demo's buttons. Outside the demo, the server has no such route and they stay hidden.

import { byId, element, show } from "../dom.js";

const UNDOING = [
  ["corrupted", "restore", "Restore"],
  ["miswired", "rewire", "Rewire"],
  ["shut_down", "energise", "Energise"],
  ["islanded", "rejoin", "Rejoin"],
  ["tripped", "reclose", "Reclose"],
  ["stopped", "start", "Start"],
];
const select = (action) => document.querySelector(`#demo [data-action=${action}] select`);

async function act(action, subject) {
  show(byId("refusal"));
  try {
    const body = JSON.stringify({ action, subject });
    const answer = await fetch("api/demo", {
      method: "POST",
      headers: { "Content-Type": "application/json" },
      body,
    });
    show(byId("refusal"), answer.ok ? (await answer.json()).refusal : await answer.text());
  } catch {
    show(byId("refusal"), "The demo cannot be reached.");
  }
}

function setUp(grid, demo) {
  // The estimator can name an open line only where a PMU measures its current, and a dead bus likewise.
  const channels = new Set(grid.channels);
  const isMeasured = (line) =>
    channels.has(`I${line}`) || channels.has(line.replace(/(\d+)-(\d+)/, "I$2-$1"));
  const choices = {
    corrupt: grid.channels,
    miswire: grid.channels,
    trip: grid.branches.name.filter(isMeasured),
    shut_down: grid.buses.number.filter((_, row) => grid.buses.pmu[row]),
    island: grid.areas.map((area) => area.name),
    stop: demo.areas,
  };
  for (const [action, names] of Object.entries(choices)) {
    select(action).form.hidden = !demo.actions.includes(action);
    select(action).append(...names.map((name) => element("option", {}, name)));
    select(action).form.onsubmit = (event) => (event.preventDefault(), act(action, select(action).value));
  }
  byId("undo").onclick = ({ target }) => target.dataset.action && act(target.dataset.action, target.value);
  byId("demo").hidden = false;
}

export function showDemo(grid, state) {
  if (state?.demo && byId("demo").hidden) setUp(grid, state.demo);
  byId("demo").inert = !state;
  if (!state?.demo) return;
  const buttons = UNDOING.flatMap(([key, action, verb]) =>
    state.demo[key].map((value) => element("button", { "data-action": action, value }, `${verb} ${value}`)),
  );
  show(byId("undo"), ...buttons);
}
