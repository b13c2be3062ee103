// From a quantity to bus colours. No ramp sets red against green, and each changes in lightness.

import { byId, link, show } from "../dom.js";
import { degrees } from "../words.js";

const STEPS = 40;
const RAMPS = {
  magnitude: [
    [168, 70, 8],
    [240, 158, 66],
    [246, 244, 238],
    [106, 170, 220],
    [22, 78, 160],
  ],
  angle: [
    [94, 44, 140],
    [172, 146, 208],
    [246, 244, 238],
    [84, 184, 172],
    [2, 98, 92],
  ],
  uncertainty: [
    [252, 246, 200],
    [250, 188, 104],
    [226, 98, 96],
    [150, 44, 126],
    [72, 22, 110],
  ],
};
const MAGNITUDE_REACH_PU = 0.08;

function shades(stops) {
  return Array.from({ length: STEPS + 1 }, (_, step) => {
    const along = (step / STEPS) * (stops.length - 1);
    const at = Math.min(Math.floor(along), stops.length - 2);
    return `rgb(${stops[at].map((part, k) => Math.round(part + (stops[at + 1][k] - part) * (along - at)))})`;
  });
}

const SHADES = Object.fromEntries(Object.entries(RAMPS).map(([name, stops]) => [name, shades(stops)]));
const reaches = {};

/** A round number above nearly all the values. It shrinks reluctantly, so that the colours hold still. */
function reachOf(mode, values, least) {
  const sizes = Float64Array.from(
    values.filter((value) => value !== null),
    Math.abs,
  ).sort();
  const needed = Math.max(sizes[Math.floor(0.98 * sizes.length)] ?? reaches[mode] ?? 0, least);
  if (!(needed <= reaches[mode] && needed > 0.4 * reaches[mode])) {
    const decade = 10 ** Math.floor(Math.log10(needed));
    reaches[mode] = decade * [1, 2, 3, 5, 10].find((step) => step * decade >= needed);
  }
  return reaches[mode];
}

export function colouring(grid, state, { colour: mode, reference }) {
  const ofLiving = (key) =>
    state?.buses[key].map((value, row) => (state.buses.quality[row] === "dead" ? null : value)) ?? [];
  let values, low, high, write;
  if (mode === "angle") {
    values = state?.buses.number.map((_, row) => grid.angle(state, row, grid.row.get(reference))) ?? [];
    high = reachOf(mode, values, 1);
    [low, write] = [-high, (value, brief) => degrees(value, brief ? 0 : 1)];
  } else if (mode === "uncertainty") {
    values = ofLiving("vm_std");
    [low, high] = [0, reachOf(mode, values, 1e-4)];
    write = (value, brief) => `σ ${brief ? Number(value.toPrecision(1)) : value.toPrecision(2)} pu`;
  } else {
    values = ofLiving("vm_pu");
    [low, high] = [1 - MAGNITUDE_REACH_PU, 1 + MAGNITUDE_REACH_PU];
    write = (value, brief) => `${value.toFixed(brief ? 2 : 3)} pu`;
  }
  const step = (value) => Math.round(STEPS * Math.min(Math.max((value - low) / (high - low), 0), 1));
  const colours = values.map((value) => (value === null ? null : SHADES[mode][step(value)]));
  return { values, colours, low, high, write, gradient: `linear-gradient(to right, ${SHADES[mode]})` };
}

export function showScale(grid, choice, { values, low, high, write, gradient }) {
  const [from, ramp, to] = byId("scale").children;
  show(from, write(low, true));
  show(to, write(high, true));
  ramp.style.background = gradient;
  const rows = [...values.keys()].filter((row) => values[row] !== null);
  const extreme = (name, sign) => {
    const row = rows.reduce((best, other) => (sign * values[other] > sign * values[best] ? other : best));
    return [
      `${name} ${write(values[row])} at `,
      link({ bus: grid.buses.number[row] }, `bus ${grid.label(row)}`),
    ];
  };
  const lowest = () => (choice.colour === "uncertainty" ? [] : [...extreme("Lowest", -1), " · "]);
  show(byId("extremes"), ...(rows.length ? [...lowest(), ...extreme("Highest", 1)] : []));
}
