// The time slider of finished results. It takes the live stream's place.

import { byId, show } from "./dom.js";
import { utc } from "./words.js";

const PLAY_PERIOD_MS = 100;
const RETRY_MS = 2000;
const PATIENCE_MS = 10000;

export class Slider {
  constructor(results, choice, onState) {
    Object.assign(this, { results, choice, onState, range: byId("time"), time: results.start });
    this.range.max = Math.ceil((results.end - results.start) / results.step_s - 1e-3);
    this.range.oninput = () => this.go(results.start + this.range.value * results.step_s);
    this.range.onchange = () => choice.writeAddress();
    byId("earlier").onclick = () => choice.set({ time: this.time - results.step_s });
    byId("later").onclick = () => choice.set({ time: this.time + results.step_s });
    byId("play").onclick = () => (this.player ? this.pause() : this.play());
    byId("slider").hidden = false;
    byId("from-case").hidden = !results.flows_from_case;
  }

  go(time) {
    this.moveTo(time ?? this.results.start);
    if (this.player) this.pause();
  }

  play() {
    const [from, since] = [this.time < this.results.end ? this.time : this.results.start, performance.now()];
    this.player = setInterval(() => {
      this.moveTo(from + (performance.now() - since) / 1000);
      if (this.time >= this.results.end) this.pause();
    }, PLAY_PERIOD_MS);
    show(byId("play"), "Pause");
  }

  pause() {
    this.player = clearInterval(this.player);
    show(byId("play"), "Play");
    this.choice.writeAddress();
  }

  moveTo(time) {
    const { start, end, step_s } = this.results;
    this.time = Math.min(Math.max(time, start), end);
    this.choice.time = Number(this.time.toFixed(4));
    this.range.value = Math.round((this.time - start) / step_s);
    this.range.ariaValueText = utc(this.time, 3)[1];
    show(byId("moment"), this.range.ariaValueText);
    this.load();
  }

  /** One request at a time, so that a drag queues nothing. */
  async load() {
    if (this.isLoading) return;
    const asked = this.time;
    let state = null;
    this.isLoading = true;
    try {
      const signal = AbortSignal.timeout(PATIENCE_MS);
      state = await (await fetch(`api/state?time=${asked}`, { signal })).json();
    } catch {
      clearTimeout(this.retry);
      this.retry = setTimeout(() => this.load(), RETRY_MS);
    }
    this.isLoading = false;
    if (state && (this.run ??= state.run) !== state.run) return location.reload();
    this.onState(state);
    if (asked !== this.time) this.load();
  }
}
