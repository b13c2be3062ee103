// The figures of the chosen bus, branch or calibration error, and the boxes to find one.

import { badge, byId, element, link, show } from "../dom.js";
import { ALARMS, amount, degrees, dotted, fixed, QUALITIES } from "../words.js";
import { findingBadge, signedError } from "./calibration.js";

function ofBus(grid, state, choice) {
  const [row, base] = [choice.bus, choice.reference].map((bus) => grid.row.get(bus));
  const [kv, low, high] = ["base_kv", "vm_min", "vm_max"].map((key) => grid.buses[key][row]);
  const magnitude = state?.buses.vm_pu[row];
  const alarm = state?.alarms.find(({ subject, stale }) => subject === `${choice.bus}` && !stale);
  const limits = (low || high) && `Limits ${fixed(low, 2)} to ${fixed(high, 2)} pu`;
  return [
    [`Bus ${grid.label(row)}`, dotted(grid.buses.area[row], kv && `${kv} kV`)],
    ["bus-magnitude", "Voltage", amount(magnitude, 4, "pu"), grid.kilovolts(row, magnitude)],
    [
      "bus-angle",
      `Angle to ${choice.reference}`,
      degrees(grid.angle(state, row, base)),
      state && grid.whyNoAngle(state, row, base),
    ],
    [
      "bus-quality",
      "Quality",
      badge(...QUALITIES[state?.buses.quality[row] ?? "stale"]),
      alarm ? element("b", { class: "alarmed" }, ALARMS[alarm.kind]) : limits,
    ],
  ];
}

function ofBranch(grid, state, name) {
  const branch = grid.branchAt.get(name);
  const value = (key) => state?.branches[key][branch] ?? null;
  const isBackward = value("p_from_mw") < 0;
  const [sending, receiving] = isBackward ? grid.ends[branch].toReversed() : grid.ends[branch];
  const [mw, mvar] = (isBackward ? ["p_to_mw", "q_to_mvar"] : ["p_from_mw", "q_from_mvar"]).map(value);
  const end = (row) => link({ bus: grid.buses.number[row] }, grid.label(row));
  const rating = grid.branches.rating_mva[branch];
  const alarm = state?.alarms.find(({ subject, stale }) => subject === name && !stale);
  const isOpen = state?.open_branches.includes(name);
  const status = isOpen
    ? ["bad", "Open"]
    : alarm
      ? ["bad", "Overload"]
      : mw === null
        ? QUALITIES.stale
        : ["good", "Closed"];
  const loss = mw !== null && `Loss ${grid.power(value("p_from_mw") + value("p_to_mw"), "MW", 1)}`;
  return [
    [`Branch ${name}`, [...new Set(grid.ends[branch].map((row) => grid.buses.area[row]))].join(" to ")],
    [
      "branch-flow",
      element("span", {}, end(sending), " → ", end(receiving)),
      grid.power(mw, "MW", 1),
      mw !== null && grid.power(mvar, "Mvar", 1),
    ],
    [
      "branch-loading",
      "Loading",
      amount(value("loading_pct"), 0, "%"),
      rating ? `of ${grid.power(rating, "MVA")}` : "No rating",
    ],
    ["branch-status", "Status", badge(...status), !isOpen && loss],
  ];
}

function ofError(error) {
  const [value, std] = [error.error.at(-1), error.std.at(-1)];
  return [
    [`${error.element} ${error.quantity}`, error.area],
    ["error-size", "Error", signedError(value, error.unit), `± ${signedError(std, error.unit).slice(1)}`],
    ["error-class", "Its class", `±${signedError(2 * error.declared_std, error.unit).slice(1)}`],
    ["error-finding", "Finding", findingBadge(error.finding), error.rival && `Or ${error.rival}`],
  ];
}

export function showDetail(grid, state, choice, error) {
  const [[title, facts], ...figures] = error
    ? ofError(error)
    : choice.branch
      ? ofBranch(grid, state, choice.branch)
      : ofBus(grid, state, choice);
  show(byId("detail-title"), `${title} `, element("small", {}, facts));
  byId("detail-title").title = title;
  const figure = ([id, name, value, remark]) =>
    element(
      "div",
      {},
      element("dt", {}, name),
      element("dd", { id }, value),
      element("dd", { class: "remark" }, remark || ""),
    );
  show(byId("figures"), ...figures.map(figure));
}

export function showSearch(choice) {
  byId("search").value = choice.branch || choice.bus;
  byId("reference").value = choice.reference;
  for (const input of [byId("search"), byId("reference")]) input.ariaInvalid = "false";
  show(byId("search-error"));
}

export function listenToSearch(grid, choice) {
  const listenTo = (input, what, meaning) => {
    input.onfocus = () => input.select();
    input.onchange = () => {
      const changes = input.value.trim() ? meaning(input.value) : {};
      if (!Object.values(changes).includes(null)) return choice.set(changes);
      input.ariaInvalid = "true";
      show(byId("search-error"), `There is no ${what} ${input.value.slice(0, 20)}.`);
    };
  };
  listenTo(byId("reference"), "bus", (text) => ({ reference: grid.busNamed(text) }));
  listenTo(byId("search"), "bus or branch", (text) =>
    /^\s*\d+\s*-\s*\d/.test(text) ? { branch: grid.branchOf(text) } : { bus: grid.busNamed(text) },
  );
}
