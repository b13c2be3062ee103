// The user's choices, which the page's address keeps for bookmarks.

const COLOURS = ["magnitude", "angle", "uncertainty"];
const VIEWS = ["diagram", "transfers", "calibration"];
export const MOST_PAIRS = 20;

export class Choice {
  /** `onChange` gets the changes. The detail panel shows `error` if set, or else `branch`, or else `bus`. */
  constructor(grid, onChange) {
    Object.assign(this, { grid, onChange, reference: grid.reference, colour: COLOURS[0], view: VIEWS[0] });
    Object.assign(this, { branch: "", error: "", pairs: [], time: null });
    this.bus = grid.buses.number.find((bus) => bus !== grid.reference) ?? grid.reference;
    addEventListener("hashchange", () => this.readAddress());
  }

  set(changes) {
    const cleared = "bus" in changes ? { branch: "", error: "" } : "branch" in changes ? { error: "" } : {};
    Object.assign(this, cleared, changes);
    this.writeAddress();
    this.onChange(changes);
  }

  writeAddress() {
    const { bus, reference, colour, branch, error, time } = this;
    const view = this.view === VIEWS[0] ? "" : this.view;
    const pairs = this.pairs.map((pair) => pair.join("_")).join(".");
    const kept = Object.entries({ bus, reference, colour, branch, error, view, pairs, time });
    const query = new URLSearchParams(kept.filter(([, value]) => value || value === 0));
    history.replaceState(null, "", `#${query}`);
  }

  readAddress() {
    const asked = new URLSearchParams(location.hash.slice(1));
    const text = (key) => asked.get(key) ?? "";
    const pairs = text("pairs")
      .split(".", MOST_PAIRS)
      .map((pair) => pair.split("_").map((bus) => this.grid.busOf(bus)));
    const time = parseFloat(text("time"));
    this.set({
      bus: this.grid.busNamed(text("bus")) ?? this.bus,
      reference: this.grid.busNamed(text("reference")) ?? this.reference,
      colour: COLOURS.find((colour) => colour === text("colour")) ?? this.colour,
      view: VIEWS.find((view) => view === text("view")) ?? VIEWS[0],
      branch: this.grid.branchOf(text("branch")) ?? "",
      error: text("error").slice(0, 100),
      pairs: pairs.filter((pair) => pair.length === 2 && !pair.includes(null)),
      time: this.grid.results && Number.isFinite(time) ? time : null,
    });
  }
}
