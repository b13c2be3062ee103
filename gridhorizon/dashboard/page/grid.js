// The grid as /api/grid gives it, with look-ups, and a state's values as the page reads them.

export class Grid {
  constructor(described) {
    Object.assign(this, described);
    this.count = this.buses.number.length;
    this.row = new Map(this.buses.number.map((number, row) => [number, row]));
    const areaAt = new Map(this.areas.map((area, at) => [area.name, at]));
    this.areaOf = this.buses.area.map((name) => areaAt.get(name));
    this.ends = this.branches.ends.map((pair) => pair.map((number) => this.row.get(number)));
    this.branchAt = new Map(this.branches.name.map((name, at) => [name, at]));
  }

  /** A bus's number, with its name if the case gives one. */
  label(row) {
    const [number, name] = [this.buses.number[row], this.buses.name[row]];
    return name ? `${number} (${name})` : `${number}`;
  }

  /** The bus of a channel ("V3", "I3-1", "I3:load"), a branch ("3-1") or a PMU ("3"). */
  busOf(subject) {
    const number = Number(/^[VI]?(\d+)(-\d+|:gen|:load)?(#\d+)?$/.exec(subject)?.[1]);
    return this.row.has(number) ? number : null;
  }

  /** Each bus's angle against the reference's; null unless both are of the same frame. */
  angles(state, reference) {
    const base = this.row.get(reference);
    const timeAt = (row) => state.areas[this.areaOf[row]].time;
    const against = state.buses.va_deg[base];
    return state.buses.va_deg.map((angle, row) => {
      if (angle === null || against === null || timeAt(row) !== timeAt(base)) return null;
      return angle - against - 360 * Math.round((angle - against) / 360);
    });
  }
}

export const degrees = (angle, digits = 2) => `${angle.toFixed(digits).replace("-", "−")}°`;
