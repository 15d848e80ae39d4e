import { about, charted } from "../catalogue.js";
import { channelChart } from "../channel-chart.js";
import { line } from "../timeline.js";

const DASHES = ["dot", "dash", "dashdot", "longdash"];

export default {
  title: "Noise",
  async draw(body, view) {
    const series = await view.series();
    const [first, ...others] = charted(series, "noise");
    if (!first) return false;
    const beside = others.map((name, at) => {
      const { short_label, unit } = about(name);
      const trace = line(series, series.channels[name].mean, short_label, unit, "muted", DASHES[at % DASHES.length]);
      return { ...trace, line: { ...trace.line, width: 1 } };
    });
    await channelChart(body, view.station, series, first, { shade: 4, fromZero: false, beside, caption: "Sound level" });
  },
};
