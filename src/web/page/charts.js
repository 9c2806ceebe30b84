// The trend lines and the phasor diagram, in SVG.

import { h } from "./dom.js";
import { ago } from "./format.js";

const WIDTH = 240;
const HEIGHT = 56;

const rounded = new Intl.NumberFormat("en-US", { maximumSignificantDigits: 5 }).format;

/** `points` are ages and values, newest first. A null value breaks the line. */
export function trend(name, points) {
  const known = points.filter(([, value]) => value !== null);
  if (known.length === 0) return null;
  const values = known.map(([, value]) => value);
  const [low, high] = [Math.min(...values), Math.max(...values)];
  const span = Math.max(points.at(-1)[0], 10);
  // The floor on the range keeps a flicker in the last digit from filling the chart.
  const range = Math.max(high - low, Math.abs(high) * 0.002) || 1;
  const x = (age) => (WIDTH * (1 - age / span)).toFixed(1);
  const y = (value) => (HEIGHT / 2 - ((value - (low + high) / 2) / range) * (HEIGHT - 8)).toFixed(1);

  const runs = [[]];
  for (const [age, value] of points) {
    if (value === null) runs.push([]);
    else runs.at(-1).push([x(age), y(value)]);
  }
  const drawn = runs.filter((run) => run.length > 0);
  // "h0" makes a dot of a lone point.
  const line = drawn.map((run) => `M${run.join("L")}h0`).join("");
  const area = drawn.map((run) => `M${run.join("L")}V${HEIGHT}H${run[0][0]}Z`).join("");
  const extent = low === high ? "steady" : `range ${rounded(low)} to ${rounded(high)}`;
  const frame = { viewBox: `0 0 ${WIDTH} ${HEIGHT}`, preserveAspectRatio: "none", role: "img" };
  const paths = [h("path.area", { d: area }), h("path.line", { d: line })];
  return [
    h("svg.trend", { ...frame, "aria-label": `${name}: ${extent}` }, paths),
    h("p.axis", null, h("span", null, ago(span)), h("span", null, extent)),
  ];
}

/** Each phasor has a `name` such as VA, a `magnitude`, and an `angle` in degrees, anticlockwise from the right. */
export function phasorDiagram(phasors) {
  const longest = (kind) => Math.max(...phasors.filter((p) => p.name[0] === kind).map((p) => p.magnitude));
  const at = (radius, degrees) => {
    const radians = (degrees * Math.PI) / 180;
    return { x: (radius * Math.cos(radians)).toFixed(1), y: (-radius * Math.sin(radians)).toFixed(1) };
  };
  const spokes = Array.from({ length: 12 }, (_, n) => h("path.grid", { d: "M0 0H100", transform: `rotate(${n * 30})` }));
  const rings = [50, 100].map((r) => h("circle.grid", { r }));
  const marks = [0, 90, 180, -90].map((degrees) => h("text.mark", at(114, degrees), `${degrees}°`));
  const arrows = phasors
    .filter(({ magnitude }) => magnitude > 0)
    .map(({ name, magnitude, angle, stale }) => {
      const voltage = name[0] === "V";
      const length = ((voltage ? 100 : 62) * magnitude) / longest(name[0]);
      const head = Math.min(9, length);
      return h(
        "g.phasor",
        { class: `phase-${name[1]} ${voltage ? "voltage" : "current"} ${stale ? "stale" : ""}`, "data-key": name },
        h(
          "g",
          { transform: `rotate(${-angle})` },
          h("path.shaft", { d: `M0 0H${length - head}` }),
          h("path", { d: `M${length} 0l${-head} -4v8z` }),
        ),
        h("text", voltage ? at(Math.max(length - 12, 20), angle + 10) : at(length + 11, angle - 4), name),
      );
    });
  const label = "Phasor diagram. The table beside it has the values.";
  return h("svg.phasors", { viewBox: "-130 -124 260 248", role: "img", "aria-label": label }, rings, spokes, marks, arrows);
}
