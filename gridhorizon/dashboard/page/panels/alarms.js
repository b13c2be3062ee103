// The limit alarms that stand, worst first.

import { byId, element, link, show } from "../dom.js";
import { ALARMS, amount, dotted, fixed, utc } from "../words.js";

const MOST_SHOWN = 50;

function entry(grid, { kind, subject, since, limit, value, std, area, stale }) {
  let place, reading;
  if (kind === "overload") {
    place = link({ branch: subject }, subject);
    const rating = grid.branches.rating_mva[grid.branchAt.get(subject)];
    reading = `${fixed(value, 0)} ± ${fixed(std, 1)} % of ${grid.power(rating, "MVA")}`;
  } else {
    const row = grid.row.get(Number(subject));
    place = link({ bus: Number(subject) }, grid.label(row));
    reading = dotted(
      grid.kilovolts(row, value),
      `${fixed(value, 3)} ± ${fixed(std, 3)} pu`,
      `limit ${amount(limit, 2, "pu")}`,
    );
  }
  const [day, time] = utc(since);
  return element(
    "li",
    { "data-tone": stale ? "quiet" : "bad" },
    element("time", { class: "muted", title: `Since ${day} ${time} UTC` }, time),
    element(
      "span",
      { class: "signed" },
      element("b", {}, ALARMS[kind]),
      " ",
      place,
      " ",
      element("small", {}, dotted(reading, stale && "last known")),
    ),
    element("span", { class: "muted" }, area),
  );
}

export function showAlarms(grid, { alarms, alarm_count: count }) {
  const hasLimits = [grid.buses.vm_min, grid.buses.vm_max, grid.branches.rating_mva].some((limits) =>
    limits.some(Boolean),
  );
  const listed = count > MOST_SHOWN ? `The worst ${MOST_SHOWN} of ${count}` : `${count}, worst first`;
  show(byId("alarm-count"), count ? listed : hasLimits ? "None" : "The case gives no limits");
  show(byId("alarms"), ...alarms.slice(0, MOST_SHOWN).map((alarm) => entry(grid, alarm)));
}
