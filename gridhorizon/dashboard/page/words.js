// Numbers and terms as the page writes them. A value that is not known is a dash.

export const isKnown = (value) => value !== null && value !== undefined;

export const fixed = (value, digits) =>
  isKnown(value)
    ? value
        .toFixed(digits)
        .replace(/^-(?=[0.]*$)/, "")
        .replace("-", "−")
    : "–";

export const amount = (value, digits, unit) => (isKnown(value) ? `${fixed(value, digits)} ${unit}` : "–");
export const degrees = (angle, digits = 2) => (isKnown(angle) ? `${fixed(angle, digits)}°` : "–");
export const hertz = (value) => amount(value, 3, "Hz");
export const capital = (text) => text.replace(/^./, (first) => first.toUpperCase());
export const dotted = (...parts) => parts.filter(Boolean).join(" · ");

export const counted = (count, one, many = `${one}s`) =>
  `${count.toLocaleString("en")} ${count === 1 ? one : many}`;

/** The day, and the time of day with this many decimals. */
export function utc(seconds, decimals = 0) {
  const [day, time] = new Date(Math.round(seconds * 1000)).toISOString().split("T");
  return [day, time.slice(0, decimals ? 9 + decimals : 8)];
}

export const QUALITIES = {
  ok: ["good", "OK"],
  inferred: ["quiet", "Inferred"],
  degraded: ["warn", "Degraded"],
  unobservable: ["bad", "Unobservable"],
  dead: ["bad", "Dead"],
  stale: ["quiet", "No data"],
};

export const ALARMS = { voltage_low: "Low voltage", voltage_high: "High voltage", overload: "Overload" };
