// The head of the station view: its state, its alerts and its newest record.

import { troubleList } from "./alerts.js";
import { h } from "./dom.js";
import { compass, localTime, number, words } from "./format.js";
import { age, indexBadge, stateBadge, tag, visitNotes } from "./marks.js";

const MINOR = ["pm1_ugm3", "lafmax_db", "la10_db", "la90_db", "heard_percent", "pressure_hpa", "wind_deg"];

export const needsCalibration = (name) => /_(ppb|ppm|ugm3|db)$/.test(name);

export const uncalibrated = ({ sensors }, name) =>
  needsCalibration(name) && sensors.some((sensor) => sensor.channel === name && sensor.state === "factory") && tag("uncalibrated");

function tile(label, value, unit, { flags = [], excluded = false, note }) {
  return h(
    "li",
    { class: `card tile${flags.length > 0 ? " flagged" : ""}` },
    h("small", {}, label),
    h("span", {}, h(excluded && value !== "–" ? "s" : "b", {}, value), " ", h("small", {}, unit)),
    flags.length > 0 && tag(`✕ ${flags.map(words).join(", ")}`, "warning"),
    note,
  );
}

function readingTiles(station) {
  const { channels, values, flags, excluded } = station.latest;
  const windFrom = "wind_deg" in values && !excluded.includes("wind_deg") && h("small", {}, `from ${compass(values.wind_deg)}`);
  return Object.entries(channels)
    .filter(([name]) => !MINOR.includes(name))
    .map(([name, { label, unit }]) =>
      tile(label, number(values[name]), unit, { flags: flags[name], excluded: excluded.includes(name), note: name === "wind_ms" ? windFrom : uncalibrated(station, name) }),
    );
}

function trafficTiles({ traffic, flags }) {
  if (!traffic) return tile("Traffic", "–", "not counted", { flags: flags.vehicles });
  const states = [...new Set(traffic.states.map((state) => words(state ?? "unknown")))].join(" / ");
  return [
    tile("Traffic", number(traffic.flow_per_hour), "veh/h", { flags: flags.vehicles }),
    tile("Speed", number(traffic.speed_kmh), "km/h", { note: h("small", {}, states) }),
  ];
}

export function stationNow(station) {
  const { latest, standing, timezone } = station;
  return [
    h(
      "div",
      { class: "heading" },
      h("h1", { dir: "auto" }, station.title || station.station),
      stateBadge(standing.state),
      !station.configured && tag("unconfigured"),
      h("span", { class: "note" }, station.title && `${station.station} · `, "Last seen ", age(station.last_seen, timezone)),
      h("span", { class: "air" }, h("small", {}, "US AQI"), indexBadge(standing)),
    ),
    station.notes && h("p", { class: "notes", dir: "auto" }, station.notes),
    troubleList(standing),
    visitNotes(standing),
    h("p", { class: "note" }, latest ? `Newest record: ${localTime(latest.time, timezone)}` : "No dated record has come from this station yet."),
    latest && h("ul", { class: `tiles${Object.keys(standing.now).length > 0 ? "" : " old"}`, "aria-label": "Newest record" }, readingTiles(station), trafficTiles(latest)),
  ];
}
