import { channelChart } from "../channel-chart.js";
import { reserve } from "../dom.js";
import { isNoise } from "./noise.js";
import { isWeather } from "./weather.js";

export default {
  title: "Air",
  async draw(body, view) {
    const series = await view.series();
    const names = Object.keys(series.channels).filter((name) => !isNoise(name) && !isWeather(name));
    reserve(body, names);
    for (const name of names) await channelChart(body, view.station, series, name);
    return names.length > 0;
  },
};
