// Interchange between the areas, and the angles between the pairs of buses that the user has chosen.

import { MOST_PAIRS } from "../choice.js";
import { byId, element, link, show, tableRow } from "../dom.js";
import { degrees } from "../words.js";

let tiesBetween;

function findTies(grid) {
  const ties = new Map();
  grid.ends.forEach((ends, branch) => {
    const key = `${ends.map((row) => grid.buses.area[row]).sort()}`;
    if (grid.areaOf[ends[0]] !== grid.areaOf[ends[1]])
      ties.set(key, [...(ties.get(key) ?? []), grid.branches.name[branch]]);
  });
  return ties;
}

function interchangeRow(grid, { from, to, mw, std_mw }) {
  const ties = tiesBetween.get(`${[from, to].sort()}`);
  return tableRow(
    mw === null ? `${from} – ${to}` : mw < 0 ? `${to} → ${from}` : `${from} → ${to}`,
    grid.power(mw === null ? null : Math.abs(mw), "MW", 1),
    std_mw !== null && `± ${grid.power(std_mw, "MW", 1)}`,
    element("span", {}, ...ties.flatMap((branch, at) => [at > 0 && ", ", link({ branch }, branch)])),
  );
}

function pairRow(grid, state, choice, pair) {
  const rows = pair.map((bus) => grid.row.get(bus));
  const angle = grid.angle(state, ...rows);
  const deviations = rows.map((row) => state?.buses.va_std_deg[row] ?? null);
  const remark =
    angle === null
      ? state && grid.whyNoAngle(state, ...rows)
      : !deviations.includes(null) && `± ${degrees(Math.hypot(...deviations))}`;
  return tableRow(
    link({ bus: pair[0], reference: pair[1] }, `${grid.label(rows[0])} to ${grid.label(rows[1])}`),
    degrees(angle),
    remark,
    link({ pairs: choice.pairs.filter((other) => other !== pair) }, "Remove"),
  );
}

export function showTransfers(grid, state, choice) {
  tiesBetween ??= findTies(grid);
  show(byId("interchange"), ...(state?.interchange ?? []).map((between) => interchangeRow(grid, between)));
  show(byId("pairs"), ...choice.pairs.map((pair) => pairRow(grid, state, choice, pair)));
}

export function listenToPairs(grid, choice) {
  const form = byId("new-pair");
  form.onsubmit = (event) => {
    event.preventDefault();
    const texts = [...form.querySelectorAll("input")].map((input) => input.value);
    const pair = texts.map((text) => grid.busNamed(text));
    const others = choice.pairs.filter((other) => `${other}` !== `${pair}`);
    const refusal = pair.includes(null)
      ? `There is no bus ${texts[pair.indexOf(null)].slice(0, 20)}.`
      : others.length >= MOST_PAIRS && `${MOST_PAIRS} pairs are the most. Remove one.`;
    show(byId("pair-error"), refusal);
    if (refusal) return;
    form.reset();
    choice.set({ pairs: [...others, pair] });
  };
}
