// Chooses the view from the address, and passes news from the edge on to it.

import { alertItem } from "./alerts.js";
import { listen, paced, request } from "./api.js";
import { h, show } from "./dom.js";
import { fleetView } from "./fleet.js";
import { tickAges } from "./marks.js";
import { stationView } from "./station.js";
import { offerThemes } from "./theme.js";

// Some things change with the clock alone: the index, and what counts as late.
const REFRESH_MS = 15_000;
const main = document.querySelector("main");
const notices = { link: null, view: null, edge: [] };
let view;

function notify(changes) {
  Object.assign(notices, changes);
  const trouble = notices.link ?? notices.view;
  show(document.querySelector("#notices"), trouble && h("p", { class: "notice" }, trouble), notices.edge);
}

const checkEdge = paced(async () => {
  try {
    const [health, alerts] = await Promise.all([request("healthz"), request("api/alerts", { station: "" })]);
    const problems = Object.entries(health.problems ?? {}).filter(([part]) => !alerts.some(({ kind }) => kind === part));
    notify({
      edge: [
        problems.map(([part, text]) => h("p", { class: "notice" }, `Trouble with ${part}: ${text}`)),
        alerts.length > 0 && h("ul", { class: "alerts" }, alerts.map((alert) => alertItem(alert, "UTC"))),
      ].flat(),
    });
  } catch {
    // The link's own notice says that the edge does not answer.
  }
}, 500);

function setLive(live) {
  document.body.classList.toggle("cut-off", !live);
  show(document.querySelector("#link"), live ? "Live" : "Not live");
  notify({ link: live ? null : "No live link to the edge. What is shown may be out of date. Trying again…" });
}

function onEvent(news) {
  view.onEvent(news);
  if (!news || news.alerts) checkEdge();
}

function route() {
  const place = new URLSearchParams(location.hash.slice(1));
  const name = place.get("station");
  if (view?.name !== name) {
    const arriving = Boolean(view);
    view?.close();
    notify({ view: null });
    const report = (error) => view === opened && notify({ view: error?.message });
    const opened = (view = name === null ? fleetView(report) : stationView(name, report));
    main.replaceChildren(view.node);
    if (arriving) {
      main.focus({ preventScroll: true });
      scrollTo(0, 0);
    }
  }
  view.open(place);
}

offerThemes(document.querySelector("#theme"), route);
addEventListener("hashchange", route);
route();
listen(onEvent, setLive);
setInterval(() => document.hidden || onEvent(null), REFRESH_MS);
setInterval(() => tickAges(main), 1000);
