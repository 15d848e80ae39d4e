import { channelChart } from "../channel-chart.js";
import { colour, figure } from "../charts.js";
import { reserve } from "../dom.js";
import { doubts, gaps, hover, plotOverTime } from "../timeline.js";

const WEATHER = ["wind_ms", "wind_deg", "temperature_c", "humidity_percent", "pressure_hpa"];

export const isWeather = (name) => WEATHER.includes(name);

// Points, since a line would sweep the whole chart each time the wind crosses north.
function directionChart(body, series) {
  const channel = series.channels.wind_deg;
  const points = { y: channel.mean, name: "", mode: "markers", marker: { size: 4, color: colour(2) }, ...hover(series, channel.mean, "°") };
  const yaxis = { range: [-10, 370], tickvals: [0, 90, 180, 270, 360], ticktext: ["N", "E", "S", "W", "N"] };
  const chart = figure(body, "wind_deg", channel.label, "where it blows from");
  return plotOverTime(chart, series, [points, ...doubts(series, channel)], { shapes: gaps(channel.mean), yaxis });
}

export default {
  title: "Wind and weather",
  async draw(body, view) {
    const series = await view.series();
    const names = WEATHER.filter((name) => name in series.channels);
    body.classList.add("narrow");
    reserve(body, names);
    for (const name of names) {
      if (name === "wind_deg") await directionChart(body, series);
      else await channelChart(body, view.station, series, name, { shade: 2, fromZero: name === "wind_ms" });
    }
    return names.length > 0;
  },
};
