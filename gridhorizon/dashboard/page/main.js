// Puts the page together: each state, and each choice of the user's, goes to every part.

import { keepCharting } from "./chart/chart.js";
import { Choice } from "./choice.js";
import { colouring, showScale } from "./diagram/colouring.js";
import { Diagram } from "./diagram/diagram.js";
import { listen } from "./diagram/gestures.js";
import { showKey } from "./diagram/key.js";
import { showTip } from "./diagram/tip.js";
import { byId, darkMode, show } from "./dom.js";
import { follow } from "./feed.js";
import { Grid } from "./grid.js";
import { showAlarms } from "./panels/alarms.js";
import { Calibration } from "./panels/calibration.js";
import { showCards } from "./panels/cards.js";
import { showDemo } from "./panels/demo.js";
import { listenToSearch, showDetail, showSearch } from "./panels/detail.js";
import { showEvents } from "./panels/events.js";
import { showIslands } from "./panels/islands.js";
import { tallyBuses } from "./panels/tally.js";
import { listenToPairs, showTransfers } from "./panels/transfers.js";
import { showVerdict } from "./panels/verdict.js";
import { Slider } from "./slider.js";

const grid = new Grid(await (await fetch("api/grid")).json());
const choice = new Choice(grid, takeChoice);
const calibration = new Calibration(grid, choice, () => (render(), refreshChart()));
const slider = grid.results && new Slider(grid.results, choice, takeState);
const refreshChart = keepCharting(grid, choice, calibration, () => state);
export const diagram = new Diagram(document.querySelector("#drawing canvas"), grid);
let state = null;
let hovered = null;

function render() {
  if (choice.view === "diagram") {
    const paint = colouring(grid, state, choice);
    diagram.show({ state, colours: paint.colours, choice });
    showScale(grid, choice, paint);
    showIslands(grid, state, choice);
    showTip(diagram, hovered);
  }
  if (choice.view === "transfers") showTransfers(grid, state, choice);
  showDetail(grid, state, choice, calibration.chosen);
}

function takeState(latest) {
  const started = performance.now();
  const regained = latest && !state;
  state = latest;
  document.body.classList.toggle("lost", !state);
  const tallies = tallyBuses(grid, state);
  showVerdict(grid, state, tallies);
  showCards(grid, state, tallies);
  showDemo(grid, state);
  if (state) showAlarms(grid, state);
  if (state) showEvents(grid, state);
  render();
  if (regained || grid.results) refreshChart();
  dispatchEvent(new CustomEvent("shown", { detail: { state, started } }));
}

function takeChoice(changes) {
  for (const key of ["view", "colour"])
    document.querySelector(`[name=${key}][value=${choice[key]}]`).checked = true;
  for (const part of document.querySelectorAll("[data-view]"))
    part.hidden = part.dataset.view !== choice.view;
  showSearch(choice);
  if ("bus" in changes || "branch" in changes) diagram.bringIntoView(choice);
  if (slider && "time" in changes) slider.go(choice.time);
  calibration.refresh();
  render();
  refreshChart();
}

for (const radio of document.querySelectorAll("[name=view], [name=colour]"))
  radio.onchange = () => choice.set({ [radio.name]: radio.value });
document.addEventListener("click", ({ target }) => {
  const link = target.closest("[data-choice]");
  if (!link) return;
  const changes = JSON.parse(link.dataset.choice);
  choice.set(changes);
  if (["bus", "branch", "error"].some((key) => key in changes))
    byId("detail").scrollIntoView({ block: "nearest" });
});
listen(diagram, choice, (found) => showTip(diagram, (hovered = found)));
listenToSearch(grid, choice);
listenToPairs(grid, choice);
darkMode.onchange = () => (diagram.restyle(), showKey(diagram.theme), choice.set({}));

show(byId("system"), grid.name);
showKey(diagram.theme);
choice.readAddress();
if (!slider) follow(takeState);
