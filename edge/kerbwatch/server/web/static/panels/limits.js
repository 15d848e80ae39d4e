import { card, h, show, table } from "../dom.js";
import { number } from "../format.js";
import { tag, uncalibrated } from "../marks.js";

function verdict({ value, level }) {
  if (value === null) return h("span", { class: "note" }, "not enough data");
  const meter = h("meter", { max: level, value, high: 0.999 * level, optimum: 0, "aria-hidden": "true" });
  return [meter, ` ${Math.round((100 * value) / level)} % `, value > level && tag("▲ above", "critical")];
}

export default {
  title: "Against the limits now",
  draw(body, { station }) {
    if (!station.latest) return false;
    const rows = station.limits.filter(({ running }) => running).map((limit) => {
      const { label, unit } = station.latest.channels[limit.channel];
      const mean = limit.value === null ? "–" : `${number(limit.value)} ${unit}`;
      return [[label, " ", uncalibrated(station, limit.channel)], `${limit.text} (${limit.kind})`, mean, verdict(limit)];
    });
    show(
      card(body, "limits"),
      rows.length > 0 && table(["Reading", "Limit", "Running mean", "Share of the limit"], rows),
      h("p", { class: "note" }, `${station.standard}. Means run up to the last whole hour; kerbwatch assess judges calendar days and years.`),
    );
  },
};
