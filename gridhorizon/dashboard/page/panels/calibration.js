// Which instrument transformers and branches are off, and how surely. Fetched only while it is looked at.

import { badge, byId, element, link, show, tableRow } from "../dom.js";
import { capital, dotted, fixed } from "../words.js";

const PERIOD_MS = 2000;
const TONES = new Map([
  ["reversed", "bad"],
  ["wrong phase", "bad"],
  ["wrong ratio", "bad"],
  ["off", "bad"],
  ["slight", "warn"],
  ["none", "good"],
  ["undetermined", "quiet"],
]);
const BAR_REACH = 6; // declared deviations to each side

const nameOf = (error) => `${error.element} ${error.quantity}`;
export const findingBadge = (finding) => badge(TONES.get(finding) ?? "quiet", capital(finding));
export const signedError = (value, unit) =>
  `${value < 0 ? "−" : "+"}${fixed(Math.abs(value), 2)}${unit === "deg" ? "°" : " %"}`;

/** The error with two deviations to each side, over its class. */
function bar({ error, std, declared_std }) {
  const along = (value) => Math.min(Math.max(50 + (50 * value) / (BAR_REACH * declared_std || 1), 2), 98);
  const [low, high] = [-2, 2].map((sigmas) => along(error.at(-1) + sigmas * std.at(-1)));
  const mark = element("i", {});
  Object.assign(mark.style, { left: `${low}%`, width: `${high - low}%` });
  return element("span", { class: "interval" }, mark);
}

function row(error, isChosen) {
  const made = tableRow(
    link({ error: nameOf(error) }, nameOf(error)),
    signedError(error.error.at(-1), error.unit),
    `± ${signedError(error.std.at(-1), error.unit).slice(1)}`,
    bar(error),
    findingBadge(error.finding),
    error.rival,
    error.area,
  );
  made.dataset.tone = TONES.get(error.finding) ?? "quiet";
  made.classList.toggle("chosen", isChosen);
  return made;
}

export class Calibration {
  constructor(grid, choice, onNews) {
    Object.assign(this, { grid, choice, onNews, errors: [] });
  }

  get chosen() {
    return this.errors.find((error) => nameOf(error) === this.choice.error);
  }

  async refresh() {
    clearTimeout(this.timer);
    if (this.choice.view !== "calibration" && !this.choice.error) return;
    this.timer = setTimeout(() => this.refresh(), PERIOD_MS);
    try {
      const signal = AbortSignal.timeout(2 * PERIOD_MS);
      Object.assign(this, await (await fetch("api/calibration", { signal })).json());
    } catch {
      return; // the verdict says that the connection is lost
    }
    show(byId("findings"), this.summary());
    byId("errors").parentNode.hidden = !this.errors.length;
    const chosen = this.chosen;
    show(byId("errors"), ...this.errors.map((error) => row(error, error === chosen)));
    if (chosen) this.onNews();
  }

  summary() {
    if (!this.areas.length && this.grid.results)
      return "Name the file that --calibration wrote among the results.";
    if (!this.areas.length)
      return "No area has shared a calibration. That takes the method hybrid, and share_calibration = true in the system file.";
    const counts = [...TONES.keys()].map(
      (name) => this.findings[name] && `${this.findings[name]} ${name === "none" ? "in order" : name}`,
    );
    return `From ${this.areas.join(", ")}: ${dotted(...counts)}. The worst come first; choose one to see how it has settled.`;
  }
}
