// Puts the page together, and holds the user's choices, which the address keeps for bookmarks.

import { keepCharting } from "./chart.js";
import { colouring } from "./colouring.js";
import { showDemo } from "./demo.js";
import { Diagram } from "./diagram.js";
import { badge, busLink, byId, darkMode, element, show } from "./dom.js";
import { showEvents } from "./events.js";
import { follow } from "./feed.js";
import { listen } from "./gestures.js";
import { degrees, Grid } from "./grid.js";
import { showHealth } from "./health.js";
import { keyEntries } from "./marks.js";

const QUALITIES = {
  ok: ["good", "OK"],
  degraded: ["warn", "Degraded"],
  unobservable: ["bad", "Unobservable"],
  stale: ["quiet", "No live data"],
};

const grid = new Grid(await (await fetch("api/grid")).json());
const radios = [...byId("colouring").querySelectorAll("input")];
const choice = {
  bus: grid.buses.number.find((bus) => bus !== grid.reference) ?? grid.reference,
  reference: grid.reference,
  colour: "magnitude",
};
export const diagram = new Diagram(document.querySelector("#drawing canvas"), grid);
let state = null;
let angles = [];
let hovered = null;

function render() {
  angles = state ? grid.angles(state, choice.reference) : [];
  const paint = colouring(choice.colour, state, angles);
  diagram.show({ state, colours: paint.colours, ...choice });
  showScale(paint);
  showBus();
  showTip();
  const baseless = state && choice.colour === "angle" && angles[grid.row.get(choice.reference)] === null;
  byId("notice").hidden = !baseless;
  show(byId("notice"), `Reference bus ${choice.reference} has no live data. Choose another.`);
}

function showScale({ values, low, high, write, gradient }) {
  const [from, ramp, to] = byId("scale").children;
  show(from, write(low, true));
  show(to, write(high, true));
  ramp.style.background = gradient;
  const rows = [...values.keys()].filter((row) => values[row] !== null);
  const extreme = (name, sign) => {
    const row = rows.reduce((best, other) => (sign * values[other] > sign * values[best] ? other : best));
    return [
      `${name} ${write(values[row])} at `,
      busLink(grid.buses.number[row], `bus ${grid.label(row)}`),
    ];
  };
  const lowest = () => (choice.colour === "uncertainty" ? [] : [...extreme("Lowest", -1), " · "]);
  show(byId("extremes"), ...(rows.length ? [...lowest(), ...extreme("Highest", 1)] : []));
}

function showBus() {
  const row = grid.row.get(choice.bus);
  const kv = grid.buses.base_kv[row];
  const facts = [grid.buses.area[row], kv && `${kv} kV`].filter(Boolean).join(" · ");
  show(byId("bus-title"), `Bus ${grid.label(row)} `, element("small", {}, facts));
  const magnitude = state?.buses.vm_pu[row] ?? null;
  show(byId("bus-magnitude"), magnitude === null ? "–" : `${magnitude.toFixed(4)} pu`);
  show(byId("angle-name"), `Angle to bus ${choice.reference}`);
  show(byId("bus-angle"), (angles[row] ?? null) === null ? "–" : degrees(angles[row]));
  show(byId("bus-quality"), badge(...QUALITIES[state?.buses.quality[row] ?? "stale"]));
}

function showTip() {
  const tip = byId("tip");
  tip.hidden = hovered === null;
  diagram.canvas.classList.toggle("pointing", !tip.hidden);
  if (tip.hidden) return;
  const [magnitude, angle] = [state?.buses.vm_pu[hovered] ?? null, angles[hovered] ?? null];
  const quality = QUALITIES[state?.buses.quality[hovered] ?? "stale"][1];
  const values = [
    magnitude !== null && `${magnitude.toFixed(4)} pu`,
    angle !== null && degrees(angle),
    quality,
  ];
  show(
    tip,
    element("b", {}, `Bus ${grid.label(hovered)}`),
    ` in ${grid.buses.area[hovered]}\n`,
    values.filter(Boolean).join(" · "),
  );
  const [x, y] = diagram.points[hovered];
  tip.style.left = `${Math.max(0, Math.min(x - tip.offsetWidth / 2, diagram.width - tip.offsetWidth))}px`;
  tip.style.top = `${y > 70 ? y - tip.offsetHeight - 14 : y + 16}px`;
}

function showKey() {
  const entries = Object.entries(keyEntries(diagram.theme)).map(([name, draw]) => {
    const canvas = element("canvas", { width: 52, height: 48 });
    canvas.getContext("2d").scale(2, 2);
    draw(canvas.getContext("2d"));
    return element("li", {}, canvas, name);
  });
  byId("key").replaceChildren(...entries);
}

function choose(changes) {
  Object.assign(choice, changes);
  history.replaceState(null, "", `#${new URLSearchParams(choice)}`);
  byId("search").value = choice.bus;
  byId("reference").value = choice.reference;
  for (const input of [byId("search"), byId("reference")]) input.ariaInvalid = "false";
  for (const radio of radios) radio.checked = radio.value === choice.colour;
  show(byId("bus-error"));
  if ("bus" in changes) diagram.bringIntoView(grid.row.get(choice.bus));
  render();
  refreshChart();
}

const busNamed = (text) =>
  grid.busOf(
    text
      .trim()
      .replace(/^bus\s*/i, "")
      .toUpperCase(),
  );

function chooseFromAddress() {
  const asked = new URLSearchParams(location.hash.slice(1));
  choose({
    bus: busNamed(asked.get("bus") ?? "") ?? choice.bus,
    reference: busNamed(asked.get("reference") ?? "") ?? choice.reference,
    colour: radios.find((radio) => radio.value === asked.get("colour"))?.value ?? choice.colour,
  });
}

for (const [input, key] of [
  [byId("search"), "bus"],
  [byId("reference"), "reference"],
]) {
  input.onfocus = () => input.select();
  input.onchange = () => {
    const bus = input.value.trim() ? busNamed(input.value) : choice[key];
    if (bus !== null) return choose({ [key]: bus });
    input.ariaInvalid = "true";
    show(byId("bus-error"), `There is no bus ${input.value.slice(0, 20)}.`);
  };
}
byId("colouring").onchange = ({ target }) => choose({ colour: target.value });
document.addEventListener(
  "click",
  ({ target }) => target.dataset?.bus && choose({ bus: Number(target.dataset.bus) }),
);
listen(
  diagram,
  (row) => choose({ bus: grid.buses.number[row] }),
  (row) => ((hovered = row), showTip()),
);
addEventListener("hashchange", chooseFromAddress);
darkMode.onchange = () => (diagram.restyle(), showKey(), choose({}));

const refreshChart = keepCharting(choice, () => state !== null);
show(byId("system"), grid.name);
showKey();
chooseFromAddress();
follow((latest) => {
  const regained = latest && !state;
  state = latest;
  document.body.classList.toggle("lost", !state);
  showHealth(grid, state);
  showDemo(grid, state);
  if (state) showEvents(grid, state.events);
  render();
  if (regained) refreshChart();
});
