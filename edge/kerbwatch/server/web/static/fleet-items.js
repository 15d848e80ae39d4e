// A station in the fleet view: a card among few, a row among many.

import { troubleList } from "./alerts.js";
import { h, table } from "./dom.js";
import { number, withLocalTimes } from "./format.js";
import { age, indexBadge, stateBadge, stationLink, tag, trend, visitNotes } from "./marks.js";

const READINGS = [
  ["no2_ppb", "NO₂", "ppb"],
  ["pm25_ugm3", "PM2.5", "µg/m³"],
  ["co_ppb", "CO", "ppb"],
  ["laeq_db", "Noise", "dB(A)"],
  ["flow_per_hour", "Traffic", "veh/h"],
];

const name = (row) => [
  h("a", { href: stationLink(row.station), "data-key": `station ${row.station}`, dir: "auto" }, row.title || row.station),
  !row.configured && tag("unconfigured"),
];

export function stationCard(row) {
  const readings = READINGS.filter(([key]) => key in row.now);
  const reading = ([key, label, unit]) =>
    h("div", {}, h("small", {}, label, row.uncalibrated.includes(key) && "*"), h("b", {}, number(row.now[key])), h("small", {}, unit));
  return h(
    "article",
    { class: `card ${row.state}` },
    h("header", {}, h("h2", {}, name(row)), stateBadge(row.state), h("span", { class: "note" }, "Last seen ", age(row.last_seen, row.timezone), ` · backlog ${number(row.backlog)}`)),
    troubleList(row),
    visitNotes(row),
    h("div", { class: "air" }, h("small", {}, "US AQI"), indexBadge(row)),
    h(
      "div",
      { class: "readings" },
      readings.map(reading),
      readings.length === 0 && h("p", { class: "note" }, "No current readings"),
      readings.some(([key]) => row.uncalibrated.includes(key)) && h("p", { class: "note" }, "* uncalibrated"),
    ),
    row.index && trend(row.index),
  );
}

export const fleetTable = () =>
  h("div", { class: "card" }, table(["Station", "State", "Why, or readings (* uncalibrated)", "US AQI", "Last seen", "Backlog"], []));

function readingsInBrief({ now, uncalibrated }) {
  const brief = ([key, label, unit]) =>
    h("span", {}, h("small", {}, label, uncalibrated.includes(key) && "*"), ` ${number(now[key])} `, h("small", {}, unit));
  return h("div", { class: "brief" }, READINGS.filter(([key]) => key in now && key !== "co_ppb").map(brief));
}

export function stationRow(row) {
  const alerts = row.alerts.map(({ message, acknowledged }) => (acknowledged ? `${message} (acknowledged)` : message));
  const why = [...alerts, ...row.concerns].map((text) => h("div", {}, withLocalTimes(text, row.timezone)));
  if (why.length === 0) why.push(readingsInBrief(row));
  why.push(visitNotes(row));
  const cells = { condition: stateBadge(row.state), why, air: indexBadge(row), seen: age(row.last_seen, row.timezone), backlog: row.backlog !== null && number(row.backlog) };
  return h(
    "tr",
    { class: row.state },
    h("th", { scope: "row" }, name(row)),
    Object.entries(cells).map(([kind, content]) => h("td", { class: kind }, content)),
  );
}
