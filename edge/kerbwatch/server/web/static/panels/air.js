import { charted } from "../catalogue.js";
import { channelChart } from "../channel-chart.js";
import { reserve } from "../dom.js";

export default {
  title: "Air",
  async draw(body, view) {
    const series = await view.series();
    const names = charted(series, "gas", "particles", "other");
    reserve(body, names);
    for (const name of names) await channelChart(body, view.station, series, name);
    return names.length > 0;
  },
};
