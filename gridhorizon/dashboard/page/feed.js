// The stream of states. Whenever it cannot be shown to be fresh, `onState` gets null.

const SILENCE_MS = 1500;
const REDIAL_MS = 3000;
const CLOCK_DRIFT = 0.001;

export function follow(onState) {
  let source, dialledAt, run, quickest, previousAt, pending, latest;
  let freshAt = performance.now();
  let lost = false;

  function dial() {
    source?.close();
    dialledAt = performance.now();
    // Browsers allow few connections to one server, so a hidden tab gives up its own.
    if (document.hidden) return lose();
    source = new EventSource("api/stream");
    source.onmessage = (message) => take(JSON.parse(message.data));
    source.onerror = () => (source.close(), lose());
  }

  function take(state) {
    if (run && state.run !== run) return location.reload(); // a new server, perhaps with another grid
    run = state.run;
    // A state that waited in a buffer arrives later than its uptime explains.
    const now = performance.now();
    const transit = now - 1000 * state.uptime_s;
    quickest = previousAt ? Math.min(transit, quickest + CLOCK_DRIFT * (now - previousAt)) : transit;
    previousAt = now;
    if (transit - quickest > SILENCE_MS) return;
    [freshAt, lost, latest] = [now, false, state];
    pending ??= requestAnimationFrame(() => ((pending = null), onState(latest)));
  }

  function lose() {
    cancelAnimationFrame(pending);
    pending = null;
    if (!lost) onState(null);
    lost = true;
  }

  setInterval(() => {
    const now = performance.now();
    if (now - freshAt > SILENCE_MS) lose();
    if (now - Math.max(freshAt, dialledAt) > REDIAL_MS) {
      previousAt = undefined;
      dial();
    }
  }, 250);
  document.addEventListener("visibilitychange", dial);
  dial();
}
