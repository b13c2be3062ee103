// What the chart shows of a bus, a branch or a calibration error: panes of curves over one axis of time.

function overTime(minute, now, panes) {
  const x = minute.time.map((time) => time - (now ?? minute.time.at(-1)));
  return { x, panes, cursor: now !== null };
}

/** `now` is the slider's time, or null when live. */
export const busPlot = (minute, now) =>
  overTime(minute, now, [
    { title: "pu", digits: 4, values: minute.vm_pu, std: minute.vm_std, truth: minute.true_vm_pu },
    {
      title: "Angle, °",
      digits: 2,
      values: minute.va_deg,
      std: minute.va_std_deg,
      truth: minute.true_va_deg,
    },
  ]);

/** `sign` is that of the flow now, so that the chart agrees with the figures above it. */
export function branchPlot(minute, now, ends, sign) {
  const [bus, mw, mvar] =
    sign < 0 ? [ends[1], minute.p_to_mw, minute.q_to_mvar] : [ends[0], minute.p_from_mw, minute.q_from_mvar];
  return overTime(minute, now, [
    { title: `MW at ${bus}`, digits: 2, values: mw, std: minute.std_mva },
    { title: "Mvar", digits: 2, values: mvar, std: minute.std_mva },
  ]);
}

export function errorPlot({ time, error, std, unit }) {
  const span = time.at(-1) - time[0];
  const [size, suffix] = span < 300 ? [1, " s"] : span < 18000 ? [60, " min"] : [3600, " h"];
  const pane = {
    title: unit === "deg" ? "Error, °" : "Error, %",
    digits: 3,
    values: error,
    std,
    isSparse: true,
  };
  return { x: time.map((each) => (each - time.at(-1)) / size), panes: [pane], suffix };
}
