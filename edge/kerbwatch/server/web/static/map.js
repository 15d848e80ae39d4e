// Where the stations stand, to scale and north up. There is no base map: that would need the internet.

import { h, show, svg } from "./dom.js";
import { number } from "./format.js";
import { STATES, stateShape, stationLink } from "./marks.js";

const SIZE = 400;
const MARGIN = 46;
const KM_PER_DEGREE = 111.2;
const MAX_LABELS = 12;
const MAX_LARGE_MARKS = 25;
const LABEL_ROOM = { x: 80, y: 16 };

function projection(rows) {
  const squeeze = Math.cos((rows[0].latitude * Math.PI) / 180);
  const east = (row) => (((row.longitude - rows[0].longitude + 540) % 360) - 180) * squeeze * KM_PER_DEGREE;
  const north = (row) => row.latitude * KM_PER_DEGREE;
  const [xs, ys] = [rows.map(east), rows.map(north)];
  const middle = (values) => (Math.min(...values) + Math.max(...values)) / 2;
  const spanKm = Math.max(0.5, ...[xs, ys].map((values) => Math.max(...values) - Math.min(...values)));
  const [perKm, x0, y0] = [(SIZE - 2 * MARGIN) / spanKm, middle(xs), middle(ys)];
  return { perKm, place: (row) => ({ x: SIZE / 2 + (east(row) - x0) * perKm, y: SIZE / 2 - (north(row) - y0) * perKm }) };
}

function grid(perKm) {
  const power = 10 ** Math.floor(Math.log10(90 / perKm));
  const stepKm = [5, 2, 1].map((factor) => factor * power).find((km) => km * perKm <= 90);
  let lines = "";
  for (let at = 12; at < SIZE; at += stepKm * perKm) lines += `M${at} 0V${SIZE}M0 ${at}H${SIZE}`;
  return [
    svg("path", { class: "grid", d: lines }),
    svg("path", { class: "scale", d: `M12 ${SIZE - 16}v4h${stepKm * perKm}v-4` }),
    svg("text", { x: 18 + stepKm * perKm, y: SIZE - 11 }, stepKm < 1 ? `${number(1000 * stepKm)} m` : `${number(stepKm)} km`),
    svg("text", { x: SIZE - 30, y: 20 }, "↑ N"),
  ];
}

/** Returns a function that draws those of `all` that are `shown`, which come worst first. */
export function stationMap(holder) {
  let drawn;
  return (all, shown) => {
    const source = JSON.stringify([all.length, shown.map((row) => `${row.station} ${row.state}`).sort()]);
    if (source === drawn) return;
    drawn = source;
    const placed = all.filter((row) => row.latitude !== null);
    holder.hidden = placed.length === 0;
    if (holder.hidden) return;
    const { perKm, place } = projection(placed);
    const crowded = placed.length > 40;
    const labelled = [];
    const mark = (row, rank) => {
      const { x, y } = place(row);
      const urgent = rank < MAX_LARGE_MARKS && (row.state === "critical" || row.state === "warning");
      const quiet = crowded && shown.length > MAX_LABELS && !urgent;
      const clear = labelled.every((other) => Math.abs(other.x - x) > LABEL_ROOM.x || Math.abs(other.y - y) > LABEL_ROOM.y);
      const label = !quiet && clear && labelled.length < MAX_LABELS && labelled.push({ x, y });
      const name = row.title || row.station;
      // The list holds the same links, so the keyboard skips these.
      return svg(
        "a",
        { href: stationLink(row.station), tabindex: -1, class: quiet ? "quiet" : null, transform: `translate(${x} ${y})` },
        svg("title", {}, `${name}: ${STATES[row.state].text}`),
        svg("g", { transform: `scale(${quiet ? 0.45 : crowded ? 1 : 1.4})` }, stateShape(row.state)),
        label && svg("text", { y: crowded ? 20 : 26, "text-anchor": "middle" }, name.length > 16 ? `${name.slice(0, 15)}…` : name),
      );
    };
    const marks = shown.filter((row) => row.latitude !== null).map(mark).reverse();
    const unplaced = all.length - placed.length;
    show(
      holder,
      h("h2", {}, "Positions"),
      svg("svg", { class: "map", viewBox: `0 0 ${SIZE} ${SIZE}`, role: "img", "aria-label": "Map of the stations" }, grid(perKm), marks),
      unplaced > 0 && h("p", { class: "note" }, `${unplaced} not shown, for want of a latitude and longitude.`),
    );
  };
}
