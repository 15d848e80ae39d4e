// Plotly, loaded on first use and dressed in the page's theme.

import { card, h, show } from "./dom.js";

const colours = new Map();
const waiting = new Map(); // charts out of sight, each with its next drawing
let loading;

function plotly() {
  loading ??= new Promise((resolve, reject) => {
    const onerror = () => {
      loading = null;
      reject(new Error("The chart library did not load."));
    };
    document.head.append(h("script", { src: "plotly/plotly.min.js", onload: () => resolve(window.Plotly), onerror }));
  });
  return loading;
}

const resizer = new ResizeObserver((entries) => {
  for (const { target } of entries) {
    const width = target.clientWidth;
    if (target.data && width && width !== target.layout.width) window.Plotly.relayout(target, { width });
  }
});

function catchUp(chart) {
  waiting.get(chart)?.();
  waiting.delete(chart);
}

const visibility = new IntersectionObserver(
  (entries) => {
    for (const { target, isIntersecting } of entries) {
      target.outOfSight = !isIntersecting;
      if (isIntersecting) catchUp(target);
    }
  },
  { rootMargin: "200px" },
);
addEventListener("beforeprint", () => [...waiting.keys()].forEach(catchUp));

/** A series' colour by number, or a colour of the theme by name. */
export function colour(name) {
  const key = `${document.documentElement.dataset.theme} ${matchMedia("(prefers-color-scheme: dark)").matches} ${name}`;
  if (!colours.has(key)) colours.set(key, computedColour(name));
  return colours.get(key);
}

function computedColour(name) {
  const probe = document.querySelector("#theme").appendChild(h("i"));
  probe.style.color = `var(--${typeof name === "number" ? `series-${name % 8}` : name})`;
  const found = getComputedStyle(probe).color;
  probe.remove();
  return found;
}

export const faint = (rgb, opacity) => rgb.replace("rgb(", "rgba(").replace(")", `, ${opacity})`);

/** Five colours from least to most, told apart by their lightness. */
export const ramp = () => [0, 1, 2, 3, 4].map((step) => colour(`ramp-${step}`));

/** Plotly reads some HTML in its labels. */
export const plain = (text) => String(text).replace(/[&<>%]/g, (sign) => `&#${sign.charCodeAt(0)};`);

/** A captioned chart in a panel's body, made once for each key. */
export function figure(body, key, caption, ...notes) {
  const holder = card(body, key, "figure");
  if (!holder.firstChild) holder.append(h("figcaption"), h("div", { class: "chart", role: "img" }));
  show(holder.firstChild, h("h3", {}, caption), notes.map((note) => (typeof note === "string" ? h("span", { class: "note" }, note) : note)));
  holder.lastChild.setAttribute("aria-label", `Chart: ${caption}`);
  return holder.lastChild;
}

/** A chart that is out of sight is redrawn when it comes near, so those in sight keep up. */
export async function plot(chart, traces, layout = {}) {
  if (chart.outOfSight) waiting.set(chart, () => draw(chart, traces, layout));
  else await draw(chart, traces, layout);
}

async function draw(chart, traces, { xaxis, yaxis, ...layout }) {
  const Plotly = await plotly();
  await new Promise((resume) => setTimeout(resume)); // lets news and key presses in between charts
  if (!chart.isConnected) return;
  const [muted, line] = [colour("muted"), colour("line")];
  const axis = { fixedrange: true, gridcolor: line, linecolor: line, zerolinecolor: line, automargin: true };
  const themed = {
    width: chart.clientWidth,
    height: chart.clientHeight,
    margin: { l: 46, r: 16, t: 8, b: 26 },
    paper_bgcolor: "rgba(0,0,0,0)",
    plot_bgcolor: "rgba(0,0,0,0)",
    font: { family: "system-ui, sans-serif", size: 12, color: muted },
    hoverlabel: { bgcolor: colour("card"), bordercolor: muted, font: { color: colour("ink") } },
    legend: { orientation: "h", x: 0, y: 1, yanchor: "bottom", traceorder: "normal" },
    showlegend: traces.filter((trace) => trace.showlegend !== false).length > 1,
    dragmode: false,
    uirevision: "kept", // what was hidden through the legend stays hidden
    xaxis: { ...axis, ...xaxis },
    yaxis: { ...axis, ...yaxis },
    ...layout,
  };
  const source = JSON.stringify([traces, themed]);
  if (source === chart.source) return;
  chart.source = source;
  await Plotly.react(chart, traces, themed, { displayModeBar: false, showTips: false });
  resizer.observe(chart);
  visibility.observe(chart);
}

/** Frees the charts in a node that is about to go. */
export function release(node) {
  for (const chart of node.querySelectorAll(".chart")) {
    resizer.unobserve(chart);
    visibility.unobserve(chart);
    waiting.delete(chart);
    window.Plotly?.purge(chart);
  }
}
