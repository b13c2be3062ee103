// The grid as /api/grid gives it, with look-ups, and a state's values as the page reads them.

import { amount, isKnown } from "./words.js";

export class Grid {
  constructor(described) {
    Object.assign(this, described);
    this.count = this.buses.number.length;
    this.row = new Map(this.buses.number.map((number, row) => [number, row]));
    const areaAt = new Map(this.areas.map((area, at) => [area.name, at]));
    this.areaOf = this.buses.area.map((name) => areaAt.get(name));
    this.ends = this.branches.ends.map((pair) => pair.map((number) => this.row.get(number)));
    this.branchAt = new Map(this.branches.name.map((name, at) => [name, at]));
    this.powerDigits = Math.max(0, Math.round(2 - Math.log10(this.typical_mva)));
  }

  /** A bus's number, with its name if the case gives one. */
  label(row) {
    const [number, name] = [this.buses.number[row], this.buses.name[row]];
    return name ? `${number} (${name})` : `${number}`;
  }

  /** Empty where the case gives no base voltage. */
  kilovolts(row, perUnit) {
    const base = this.buses.base_kv[row];
    return base && isKnown(perUnit) ? amount(base * perUnit, base < 1 ? 3 : base < 50 ? 2 : 1, "kV") : "";
  }

  /** With as many digits as suit the grid's size, and `more`. */
  power(value, unit = "MW", more = 0) {
    return amount(value, this.powerDigits + more, unit);
  }

  /** The bus of a channel ("V3", "I3-1", "I3:load"), a branch ("3-1") or a PMU ("3"). */
  busOf(subject) {
    const number = Number(/^[VI]?(\d+)(-\d+|:gen|:load)?(#\d+)?$/.exec(subject)?.[1]);
    return this.row.has(number) ? number : null;
  }

  /** The case's name for a branch that is named from either end. */
  branchOf(text) {
    const name = text.replace(/\s|#1$/g, "");
    return [name, name.replace(/^(\d+)-(\d+)/, "$2-$1")].find((way) => this.branchAt.has(way)) ?? null;
  }

  /** The bus that a user means: by its number, its name, or a part that only its name has. */
  busNamed(text) {
    const wanted = text.trim().toUpperCase();
    const numbered = this.busOf(wanted.replace(/^BUS\s*/, ""));
    if (numbered !== null || !wanted || /^\d+$/.test(wanted)) return numbered;
    const having = (test) => this.buses.number.filter((_, row) => test(this.buses.name[row].toUpperCase()));
    const partly = having((name) => name.includes(wanted));
    return having((name) => name === wanted)[0] ?? (partly.length === 1 ? partly[0] : null);
  }

  /** Why one bus's angle cannot be taken against another's; null if it can. */
  whyNoAngle(state, row, base) {
    const { va_deg, island } = state.buses;
    if (va_deg[row] === null || va_deg[base] === null) return "No data";
    if (island[row] === null || island[base] === null) return "Dead bus";
    if (island[row] !== island[base]) return "Other island";
    return state.areas[this.areaOf[row]].time === state.areas[this.areaOf[base]].time ? null : "Out of step";
  }

  angle(state, row, base) {
    if (!state || this.whyNoAngle(state, row, base)) return null;
    const apart = state.buses.va_deg[row] - state.buses.va_deg[base];
    return apart - 360 * Math.round(apart / 360);
  }

  /** The branches that are open though the case has them in service. */
  opened(state) {
    const open = (state?.open_branches ?? []).map((name) => this.branchAt.get(name));
    return open.filter((branch) => this.branches.in_service[branch]);
  }
}
