import { figure, plot } from "../charts.js";
import { card, h, show } from "../dom.js";
import { compass, count, number, sentence } from "../format.js";
import { line, plotOverTime, stepLabel } from "../timeline.js";

const HOUR_S = 3600;
const RETRY_MS = 3000;
const CHART_HEIGHT = "21rem";
const retries = new WeakMap();

const percent = (share) => `${Math.round(100 * share)} %`;
const remark = (text) => h("p", { class: "note" }, `${sentence(text)}.`);

function comparisonChart(body, { channel, label, unit, background, time, measured, modelled }) {
  const series = { time, step_s: HOUR_S };
  const note = `${unit}, hourly; the model is the road plus a background of ${number(background)}`;
  const chart = figure(body, channel, `${label}, measured and estimated`, note);
  chart.style.height = CHART_HEIGHT;
  const traces = [line(series, measured, "Measured", unit, 0), line(series, modelled, "Estimate", unit, 1, "dash")];
  return plotOverTime(chart, series, traces, { yaxis: { rangemode: "tozero" } });
}

function mapChart(body, { time, quantity, stability, calm, wind_ms, wind_deg, traces, layout }) {
  const wind = calm ? "calm, so less certain" : `${number(wind_ms)} m/s from ${compass(wind_deg)}`;
  const note = `${quantity}, hour from ${stepLabel(time, HOUR_S)}; ${wind}; class ${stability}`;
  const chart = figure(body, "map", "Estimate of what the road adds", note);
  chart.style.height = CHART_HEIGHT;
  const axes = { xaxis: { ...layout.xaxis, zeroline: false }, yaxis: { ...layout.yaxis, zeroline: false } };
  return plot(chart, traces, { ...layout, ...axes });
}

function shareLines({ label, value, low, high, hours, r2_unseen, doubts }) {
  if (doubts.length > 0) return [h("p", {}, `${label}: the data cannot tell the sources apart`), doubts.map(remark)];
  const basis = `95 % interval ${percent(low)} to ${percent(high)}, from ${count(hours, "hour")}; R² on unseen hours ${number(r2_unseen)}`;
  return [h("p", {}, `${label}: about `, h("b", {}, percent(value))), remark(basis)];
}

async function draw(body, view) {
  const { working, estimates } = await view.get("estimates");
  // The edge answers at once and computes meanwhile. Waiting here would hold up the other panels.
  clearTimeout(retries.get(body));
  if (working) retries.set(body, setTimeout(() => retry(body, view), RETRY_MS));
  body.classList.add("pairs");
  if (!estimates) {
    if (working) show(card(body, "waiting"), remark("working out the estimates"));
    return working;
  }
  body.querySelector('[data-card="waiting"]')?.remove();
  const { comparisons, map, shares, notes } = estimates;
  for (const key of [...comparisons.map(({ channel }) => channel), ...(map ? ["map"] : [])]) card(body, key, "figure");
  show(card(body, "share"), h("h3", {}, "Estimated share of traffic"), shares.flatMap(shareLines), h("h3", {}, "Assumptions and gaps"), notes.map(remark));
  for (const comparison of comparisons) await comparisonChart(body, comparison);
  if (map) await mapChart(body, map);
  return true;
}

function retry(body, view) {
  if (!body.isConnected) return;
  draw(body, view).catch(() => retries.set(body, setTimeout(() => retry(body, view), 10 * RETRY_MS)));
}

export default { title: "Estimates", everyMs: 60_000, draw };
