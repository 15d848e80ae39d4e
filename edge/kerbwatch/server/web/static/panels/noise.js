import { channelChart } from "../channel-chart.js";
import { line } from "../timeline.js";

const BESIDE = [
  ["lafmax_db", "LAFmax", "dot"],
  ["la10_db", "LA10", "dash"],
  ["la90_db", "LA90", "dashdot"],
];

export const isNoise = (name) => ["laeq_db", "heard_percent", ...BESIDE.map(([key]) => key)].includes(name);

export default {
  title: "Noise",
  async draw(body, view) {
    const series = await view.series();
    if (!series.channels.laeq_db) return false;
    const beside = BESIDE.filter(([name]) => name in series.channels).map(([name, label, dash]) => {
      const trace = line(series, series.channels[name].mean, label, "dB(A)", "muted", dash);
      return { ...trace, line: { ...trace.line, width: 1 } };
    });
    await channelChart(body, view.station, series, "laeq_db", { shade: 4, fromZero: false, beside, caption: "Sound level" });
  },
};
