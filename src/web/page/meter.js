// One meter: its values, trends, phasors, relays, link and history.

import { phasorDiagram, trend } from "./charts.js";
import { h } from "./dom.js";
import { ago, duration, number } from "./format.js";
import { activity, badge, card, condition, live, notice, table } from "./parts.js";

const GROUP_TITLES = {
  basic: "Other values",
  energy: "Energy",
  demand: "Demand",
  quality: "Power quality",
  status: "Counters and diagnostics",
  phasor: "Synchrophasor frame",
  "min-max": "Minimum and maximum",
  tariff: "Time of use",
  "phase-energy": "Energy by phase",
  fundamental: "Fundamental",
  health: "Link health",
};

/** A row's title, the start of its metrics' names, and their ends for A, B, C and the whole. */
const PHASE_ROWS = [
  ["Voltage L-N", "Voltage", ["AN", "BN", "CN", "AverageLN"]],
  ["Voltage L-L", "Voltage", ["AB", "BC", "CA", "AverageLL"]],
  ["Current", "Current", ["A", "B", "C", "Average"]],
  ["Active power", "ActivePower", ["A", "B", "C", "Total"]],
  ["Reactive power", "ReactivePower", ["A", "B", "C", "Total"]],
  ["Apparent power", "ApparentPower", ["A", "B", "C", "Total"]],
  ["Power factor", "PowerFactor", ["A", "B", "C", "Total"]],
];

/** A title, the names that belong under it, and the words for true and false. */
const SWITCHES = [
  ["Relays", /^Relay\/(\d+)\/State$/, "operated", "released"],
  ["Inputs", /^Input\/(\d+)\/State$/, "on", "off"],
  ["Setpoints", /^Setpoint\/(\d+)\/Active$/, "active", "idle"],
  ["Latched setpoints", /^Setpoint\/(\d+)\/Latched$/, "latched", "clear"],
  ["Event flags", /^EventFlag\/(\d+)\/State$/, "set", "clear"],
];

/** Removes a value from those still to be shown, so that each has one place and none is left out. */
function take(values, name) {
  const value = values.get(name);
  values.delete(name);
  return value;
}

/** The age of the oldest of `values`. */
function freshness(values) {
  const age = ago(Math.max(...values.map((value) => value.age)));
  return values.some((value) => value.stale) ? badge("warn", `Stale: ${age}`) : h("small", null, age);
}

const pairs = (rows) =>
  h("dl", null, rows.filter(Boolean).map(([name, value]) => h("div", null, h("dt", null, name), h("dd", null, value))));

function trendTile(line, meter) {
  const value = meter.headlines.find((headline) => headline?.name === line.name);
  const figure = h("p.figure", null, value ? live(value) : h("span.muted", null, "–"));
  return h("section.card.tile", { "aria-label": line.name }, h("h2", null, line.name), figure, trend(line));
}

function phases(values) {
  const shown = [];
  const rows = PHASE_ROWS.map(([title, start, ends]) => {
    const cells = ends.map((end) => take(values, `${start}/${end}`));
    const present = cells.filter(Boolean);
    shown.push(...present);
    if (present.length === 0) return null;
    const head = h("th", { scope: "row" }, title, h("span.unit", null, ` ${present[0].unit}`));
    return h("tr", null, head, cells.map((value) => h("td.number", null, value && live(value, false))));
  });
  const columns = ["Quantity", ...["A", "B", "C", "Total or average"].map((title) => [title, "number"])];
  return shown.length > 0 && card("Phases", freshness(shown), table(columns, rows));
}

function phasors(values) {
  const found = ["VA", "VB", "VC", "IA", "IB", "IC", "V1", "V2", "I1", "I2"]
    .map((name) => [name, take(values, `Phasor/${name}/Magnitude`), take(values, `Phasor/${name}/Angle`)])
    .filter(([, magnitude, angle]) => magnitude || angle);
  if (found.length === 0) return null;
  const arrows = found
    .filter(([name, ...parts]) => /[ABC]$/.test(name) && parts.every((part) => typeof part?.value === "number"))
    .map(([name, { value, stale }, angle]) => ({ name, magnitude: value, angle: angle.value, stale }));
  const rows = found.map(([name, magnitude, angle]) =>
    h(
      "tr",
      null,
      h("th", { scope: "row", class: `phase-${name[1]}` }, name),
      h("td.number", null, magnitude && live(magnitude)),
      h("td.number", null, angle && live(angle, false)),
    ),
  );
  const figures = table(["Phasor", ["Magnitude", "number"], ["Angle °", "number"]], rows);
  const all = found.flatMap(([, ...parts]) => parts.filter(Boolean));
  return card("Phasors", freshness(all), h("div.diagram", null, phasorDiagram(arrows), figures));
}

function switches(values) {
  const shown = [];
  const sets = SWITCHES.map(([title, pattern, on, off], index) => {
    const chips = [...values.keys()].filter((name) => pattern.test(name)).map((name) => {
      const value = take(values, name);
      shown.push(value);
      const word = value.value === null ? "unknown" : value.value ? on : off;
      // Setpoints and flags come by the dozen, so only those that are not at rest are spelled out.
      const text = (index < 2 || value.value !== false) && ` ${word}`;
      const kind = [value.value && "on", value.stale && "stale"].filter(Boolean).join(" ");
      const attributes = { class: kind, title: `${name}: ${word}`, "data-metric": name };
      return h("li", attributes, h("b", null, name.match(pattern)[1]), text);
    });
    return chips.length > 0 && [h("h3", null, title), h("ul.chips", null, chips)];
  });
  return shown.length > 0 && card("Relays and inputs", freshness(shown), sets);
}

function groups(values) {
  return [...new Set([...values.values()].map((value) => value.group))].map((group) => {
    const members = [...values.values()].filter((value) => value.group === group);
    const rows = members.map((value) => [value.name, live(value)]);
    return card(GROUP_TITLES[group] ?? group, freshness(members), pairs(rows));
  });
}

function connection({ link }) {
  const offset = link.clock_offset;
  const errors = Object.entries(link.errors).map(([kind, n]) => [`Errors: ${kind.replace("_", " ")}`, number(n)]);
  return card("Connection", null, pairs([
    ["Poll interval", duration(link.interval)],
    link.polls > 0 && ["Last poll took", duration(link.latency)],
    ["Good polls", number(link.polls)],
    ["Missed polls", number(link.missed_polls)],
    link.missed_frames > 0 && ["Missed frames", number(link.missed_frames)],
    ...(errors.length ? errors : [["Errors", "0"]]),
    link.last_error && ["Last error", link.last_error],
    offset !== null && ["Meter's clock", `${duration(Math.abs(offset))} ${offset < 0 ? "behind" : "ahead"}`],
  ]));
}

function nameplate({ identity, protocol }) {
  const rows = [
    ["Protocol", protocol],
    ["Firmware", identity?.firmware],
    ["Serial number", identity?.serial_number],
    ["Wiring", identity?.wiring],
    ["PT ratio", identity?.pt_ratio],
    ["CT primary", identity?.ct_primary && `${identity.ct_primary} A`],
  ];
  return card("Nameplate", null, pairs(rows.filter(([, value]) => value)));
}

const title = (name, ...rest) =>
  h("div.title", { "data-key": "title" }, h("a.back", { href: "#" }, "← All meters"), h("h1", null, name), rest);

export const missingMeter = (name) => [
  title(name),
  notice("warn", "There is no such meter.", "It is not in the configuration that is in force."),
];

export function meterView(meter) {
  const { tone, word } = condition(meter);
  const values = new Map(meter.values.map((value) => [value.name, value]));
  const where = [meter.model, `line ${meter.bus}`, `address ${meter.address}`].filter(Boolean).join(" · ");
  const main = [phasors(values), phases(values), switches(values)].filter(Boolean);
  return [
    title(meter.name, badge(tone, word), h("span.muted", null, where)),
    meter.state === "offline" && notice("bad", "This meter is down.", `${meter.reason} (went down ${ago(meter.since)})`),
    meter.state === "starting" && notice("idle", "Waiting for the meter's first reply.", meter.reason),
    meter.trends.length > 0 && h("div.tiles", { "data-key": "trends" }, meter.trends.map((line) => trendTile(line, meter))),
    main.length > 0 && h("div.columns", { "data-key": "main" }, main),
    h("div.masonry", { "data-key": "groups" }, groups(values), connection(meter), nameplate(meter)),
    activity(meter.history, false),
  ];
}
