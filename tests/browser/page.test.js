// The page in Chromium, against the real agent. Run it with .ci/browser.

import assert from "node:assert/strict";
import { existsSync } from "node:fs";
import { delimiter, join } from "node:path";
import { after, before, test } from "node:test";

import { chromium } from "playwright-core";

import { Site } from "./site.js";

const MARKUP = `<img src=x onerror="window.ran=1">&amp;'%?`;

const site = new Site();
let browser;

before(async () => {
  const executablePath = process.env.PATH.split(delimiter).map((folder) => join(folder, "chromium")).find(existsSync);
  assert.ok(executablePath, "chromium is not on PATH");
  browser = await chromium.launch({ executablePath, args: ["--disable-gpu", "--disable-quic"] });
  await site.start();
});

after(async () => {
  await browser?.close();
  await site.stop();
});

/** A test with its own tab. Any script error, breach of the policy or request to elsewhere fails it. */
function pageTest(name, body, options = {}) {
  test(name, { timeout: 180_000 }, async (t) => {
    const page = await browser.newPage({ viewport: { width: 1280, height: 900 }, ...options });
    t.after(() => page.close());
    const faults = [];
    page.on("pageerror", (error) => faults.push(error.message));
    page.on("console", (line) => /Content Security Policy|Trusted/.test(line.text()) && faults.push(line.text()));
    page.on("request", (request) => request.url().startsWith(`${site.url}/`) || faults.push(request.url()));
    page.setDefaultTimeout(60_000);
    await page.goto(site.url);
    await body(page, t);
    assert.deepEqual(faults, []);
  });
}

const region = (page, name) => page.getByRole("region", { name, exact: true });
const meterRows = (page) => region(page, "Meters").locator("tbody tr");
const metric = (page, name) => page.locator(`[data-metric="${name}"]`);
const open = (page, name) => meterRows(page).getByRole("link", { name, exact: true }).click();
const see = (scope, text) => scope.getByText(text).first().waitFor();

async function screenshot(page, name) {
  if (process.env.SCREENSHOTS) await page.screenshot({ path: join(process.env.SCREENSHOTS, name), fullPage: true });
}

pageTest("the overview shows a healthy site", async (page) => {
  await see(page, "5 of 5 online");
  await see(region(page, "Broker"), "Online");
  assert.equal(await region(page, "Lines").locator("tbody tr").count(), 3);
  await screenshot(page, "overview.png");
});

pageTest("a meter's values change by themselves, and have a unit and a trend", async (page) => {
  await open(page, "feeder-1");
  const power = metric(region(page, "ActivePower/Total"), "ActivePower/Total");
  const first = await power.textContent();
  assert.match(first, /^[\d,.]+ kW$/);
  await power.filter({ hasNotText: first }).waitFor();
  await page.locator('.trend .line[d*="L"]').first().waitFor({ state: "attached" });
  await site.tell("switchgear", { do: "input", address: 120, number: 2, on: true });
  await metric(page, "Input/2/State").filter({ hasText: /2 on$/ }).waitFor();
  await screenshot(page, "meter.png");
});

pageTest("the PMU's arrows point where its angles say", async (page) => {
  await open(page, "incomer");
  await page.locator('.phasor[data-key="IC"]').waitFor();
  const arrows = await page.locator(".phasor").evaluateAll((all) =>
    all.map((arrow) => {
      const { a, b } = arrow.firstChild.getCTM();
      const angle = document.querySelector(`[data-metric="Phasor/${arrow.dataset.key}/Angle"]`).textContent;
      return Math.atan2(-b, a) - (Number(angle) * Math.PI) / 180;
    }),
  );
  assert.equal(arrows.length, 6);
  for (const difference of arrows) assert.ok(Math.cos(difference) > 0.999);
  await screenshot(page, "pmu.png");
});

pageTest("a dead meter comes first, with its reason and no values, until it is back", async (page) => {
  await see(page, "5 of 5 online");
  await site.tell("substation", { do: "dead" });
  const first = meterRows(page).first().filter({ hasText: "incomer" });
  await see(first, "no reply");
  assert.equal(await first.locator(".value").count(), 0);
  await screenshot(page, "dead.png");
  await open(page, "incomer");
  await see(page.getByRole("alert"), "no reply");
  assert.equal(await page.locator(".value").count(), 0);
  await site.tell("substation", { do: "alive" });
  await region(page, "Phasors").waitFor();
});

pageTest("a lost broker shows, with the backlog", async (page) => {
  await site.stopBroker();
  await see(region(page, "Broker"), "Not connected");
  await see(region(page, "Backlog"), /Oldest stored \d+ s ago/);
  site.startBroker();
  await see(region(page, "Broker"), "Online");
});

pageTest("a dead or frozen agent raises the banner, and its return clears it", async (page) => {
  const banner = page.getByText("Lost contact with the agent");
  await see(page, "5 of 5 online");
  assert.ok(await banner.isHidden());
  await site.stopAgent();
  await banner.waitFor();
  await screenshot(page, "lost.png");
  await site.startAgent();
  await banner.waitFor({ state: "hidden" });
  site.agent.kill("SIGSTOP");
  await banner.waitFor();
  site.agent.kill("SIGCONT");
  await banner.waitFor({ state: "hidden" });
});

pageTest("markup in a name, a command or a configuration error stays text", async (page, t) => {
  t.after(() => site.configure(""));
  const key = JSON.stringify(MARKUP);
  const noMarkup = async () => assert.equal(await page.locator("main img").count(), 0);
  site.command("feeder-1", { id: "<img src=x>", sync_time: {} });
  await see(region(page, "Recent commands"), "<img src=x>");
  site.configure(`[meters.${key}]\nbus = "substation"\nprotocol = "pmu-modbus"\naddress = 9\n`);
  await see(meterRows(page), MARKUP);
  await noMarkup();
  await open(page, MARKUP);
  await see(page, "address 9");
  assert.equal(await page.locator("h1").textContent(), MARKUP);
  await noMarkup();
  site.configure("");
  await see(page, "There is no such meter");
  await page.keyboard.press("Escape");
  site.configure(`${key} = 1\n`);
  await see(page.getByRole("alert"), "<img src=x onerror=");
  await noMarkup();
  await screenshot(page, "refused.png");
  assert.equal(await page.evaluate(() => window.ran), undefined);
});

pageTest("the keyboard finds and opens a meter, and updates keep the focus", async (page) => {
  await see(page, "5 of 5 online");
  await page.keyboard.press("/");
  await page.keyboard.type("chil");
  assert.equal(await meterRows(page).count(), 1);
  await page.keyboard.press("Tab");
  for (let update = 0; update < 2; update++) await page.waitForResponse("**/api/status");
  await page.keyboard.press("Enter");
  await see(page.locator("h1"), "chiller");
  await page.keyboard.press("Escape");
  assert.equal(await page.getByRole("searchbox").inputValue(), "chil");
});

pageTest(
  "a tablet in the dark needs no sideways scrolling",
  async (page) => {
    const overflowing = () =>
      page.locator("html, .scroll").evaluateAll((all) => all.filter((box) => box.scrollWidth > box.clientWidth).length);
    await see(page, "5 of 5 online");
    assert.equal(await overflowing(), 0);
    await screenshot(page, "tablet.png");
    await open(page, "incomer");
    await region(page, "Phasors").waitFor();
    assert.equal(await overflowing(), 0);
    await screenshot(page, "tablet-pmu.png");
  },
  { viewport: { width: 768, height: 1024 }, hasTouch: true, colorScheme: "dark" },
);

pageTest("of 1,000 meters, the dead and the stale come first", async (page) => {
  await see(page, "5 of 5 online");
  // The agent's own answer, with one of its meters copied.
  const status = await (await fetch(`${site.url}/api/status`)).json();
  const [model] = status.meters;
  status.meters = Array.from({ length: 1000 }, (_, n) => ({ ...structuredClone(model), name: `meter-${n}` }));
  Object.assign(status.meters[900], { state: "offline", reason: "no reply" });
  status.meters[700].headlines[0].stale = true;
  await page.route("**/api/status", (route) => route.fulfill({ json: status }));
  await see(page, "998 of 1,000 online");
  const names = await meterRows(page).getByRole("link").allTextContents();
  assert.deepEqual(names.slice(0, 5), ["meter-900", "meter-700", "meter-0", "meter-1", "meter-2"]);
  const decoration = await page.locator(".value.stale").evaluate((value) => getComputedStyle(value).textDecorationLine);
  assert.equal(decoration, "line-through");
  await page.getByRole("button", { name: "Show all 1,000" }).click();
  assert.equal(await meterRows(page).count(), 1000);
});
