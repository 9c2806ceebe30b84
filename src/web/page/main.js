// Asks the agent again and again, and shows the view that the address names.

import { render } from "./dom.js";
import { duration, moment } from "./format.js";
import { meterView, missingMeter } from "./meter.js";
import { overview } from "./overview.js";

/** Milliseconds between requests, and the wait for an answer to start or to go on. */
const PERIOD = 1000;
const PATIENCE = 4000;

const main = document.querySelector("main");
const element = (id) => document.getElementById(id);
const view = { filter: "", expanded: new Set() };

/** Describes the view from the last answer. */
let describe = () => [];
let lastContact = null;
let request;
let timer;

function chosenMeter() {
  const name = location.hash.match(/^#meter\/(.+)/)?.[1];
  try {
    return name && decodeURIComponent(name);
  } catch {
    return name;
  }
}

function draw() {
  const focused = document.activeElement;
  render(main, describe());
  // An element that moves, as a meter's row does when it falls ill, loses the focus.
  if (focused !== document.activeElement && focused?.isConnected) focused.focus({ preventScroll: true });
}

function showNode(node, meter) {
  document.title = [meter, node.id, "metergate"].filter(Boolean).join(" · ");
  render(element("node"), [`${node.group} / ${node.id}`]);
  render(element("about"), [`Version ${node.version} · up ${duration(Math.ceil(node.uptime ?? 1))}`]);
}

function showContact(good) {
  if (good) lastContact = Date.now();
  element("lost").hidden = good;
  document.body.classList.toggle("lost", !good);
  const old = lastContact && `What you see is from ${moment(lastContact)}. `;
  render(element("lost-detail"), [old, "Trying again…"]);
}

/** The agent's JSON, or null for 404. Silence ends the request; a long answer on a slow link does not. */
async function ask(path, controller) {
  let watchdog;
  const heard = () => {
    clearTimeout(watchdog);
    watchdog = setTimeout(() => controller.abort(), PATIENCE);
  };
  try {
    heard();
    const response = await fetch(path, { signal: controller.signal });
    if (response.status === 404) return null;
    if (!response.ok) throw new Error(`status ${response.status}`);
    const reader = response.body.pipeThrough(new TextDecoderStream()).getReader();
    let text = "";
    for (let part = await reader.read(); !part.done; part = await reader.read()) {
      heard();
      text += part.value;
    }
    return JSON.parse(text);
  } finally {
    clearTimeout(watchdog);
  }
}

async function refresh() {
  clearTimeout(timer);
  request?.abort();
  const mine = (request = new AbortController());
  // A tab in the background costs the agent nothing.
  if (document.hidden) return;
  const meter = chosenMeter();
  const path = meter ? `api/meters/${encodeURIComponent(meter)}` : "api/status";
  const answer = await ask(path, mine).catch(() => undefined);
  if (request !== mine) return;
  // A long list costs the agent more, so it is asked for less often.
  timer = setTimeout(refresh, PERIOD * Math.max(1, (answer?.meters?.length ?? 0) / 300));
  const good = meter ? answer !== undefined : Boolean(answer);
  showContact(good);
  if (!good) return;
  if (answer) showNode(answer.node, meter);
  if (meter) describe = () => (answer ? meterView(answer) : missingMeter(meter));
  else describe = () => overview(answer, view);
  draw();
}

addEventListener("hashchange", () => {
  describe = () => [];
  draw();
  main.focus({ preventScroll: true });
  scrollTo(0, 0);
  refresh();
});

document.addEventListener("visibilitychange", () => {
  // Until the next answer, what a woken tab shows is old.
  document.body.classList.add("lost");
  refresh();
});

main.addEventListener("input", (event) => {
  view.filter = event.target.value;
  draw();
});

main.addEventListener("click", (event) => {
  const { expand } = event.target.dataset;
  if (expand === undefined) return;
  view.expanded.add(expand);
  draw();
});

addEventListener("keydown", (event) => {
  const filter = element("filter");
  if (event.key === "Escape" && chosenMeter()) location.hash = "";
  if (event.key === "/" && filter && event.target !== filter) {
    event.preventDefault();
    filter.select();
  }
});

refresh();
