// The band of two deviations around a curve.

const BAND_POINTS = 360;

/** The band as closed shapes, one for each unbroken run: a fill between two lines would bridge the gaps. */
export function band(seconds, values, deviations) {
  const shapes = [];
  let run = [];
  for (let at = 0; at <= values.length; at++) {
    if ((values[at] ?? null) !== null && deviations[at] !== null) run.push(at);
    else if (run.length) {
      const edge = (sign) =>
        outermost(
          run.map((k) => [seconds[k], values[k] + 2 * sign * deviations[k]]),
          sign,
          seconds.length,
        );
      shapes.push([...edge(1), ...edge(-1).reverse(), [null, null]]);
      run = [];
    }
  }
  return { x: shapes.flat().map(([x]) => x), y: shapes.flat().map(([, y]) => y) };
}

/** Filling a jagged shape is slow, so of the points that share a pixel or two only the outermost is kept. */
function outermost(points, sign, pointsInChart) {
  const step = Math.ceil(pointsInChart / BAND_POINTS);
  const kept = [points[0]];
  for (let at = 0; at < points.length; at += step) {
    kept.push(
      points.slice(at, at + step).reduce((best, point) => (sign * point[1] > sign * best[1] ? point : best)),
    );
  }
  return [...kept, points.at(-1)];
}
