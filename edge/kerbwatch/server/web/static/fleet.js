// The fleet view: every station, worst first.

import { paced, request } from "./api.js";
import { h, keepingFocus, show } from "./dom.js";
import { fleetTable, stationCard, stationRow } from "./fleet-items.js";
import { count } from "./format.js";
import { STATES, stateIcon } from "./marks.js";
import { sitePlan } from "./plan.js";

const MAX_CARDS = 6;
const MAX_NAMES = 60; // in one request; with more news than that, ask for everything
const RANKS = Object.keys(STATES);

const urgency = (row) => [RANKS.indexOf(row.state), +row.alerts.every((alert) => alert.acknowledged), -(row.index?.aqi ?? -1)];

function worstFirst(one, other) {
  const theirs = urgency(other);
  const difference = urgency(one).map((rank, at) => rank - theirs[at]).find(Boolean);
  return difference ?? one.station.localeCompare(other.station, "en", { numeric: true });
}

function headline(rows) {
  const troubled = rows.filter(({ state }) => state === "critical" || state === "warning").length;
  const well = rows.filter(({ state }) => state === "ok").length;
  if (troubled) return `${count(troubled, "station")} ${troubled === 1 ? "needs" : "need"} attention`;
  const toVisit = rows.filter(({ visits }) => visits.length > 0).length;
  if (toVisit) return `${count(toVisit, "station")} ${toVisit === 1 ? "needs" : "need"} a visit`;
  if (!well) return "No station has reported yet";
  return well === rows.length && well > 1 ? `All ${count(well, "station")} are well` : `${count(well, "station")} ${well === 1 ? "is" : "are"} well`;
}

export function fleetView(report) {
  const rows = new Map();
  const items = new Map(); // by station: its node, and what that was made from
  const filter = { state: null, text: "", visit: false };
  const [title, counts, list, planCard] = [h("h1"), h("div", { class: "counts" }), h("div", { class: "list" }), h("aside", { class: "card" })];
  const search = h("input", { type: "search", placeholder: "Find a station", "aria-label": "Find a station", oninput: () => narrow({ text: search.value }) });
  const [cards, table, plan] = [h("div", { class: "cards" }), fleetTable(), sitePlan(planCard)];
  const nothing = h("p", { class: "note" }, "No station matches.");
  let wanted = null; // names, or null for all
  let closed = false;

  function narrow(change) {
    Object.assign(filter, change);
    draw();
  }

  function item(row, make) {
    const source = make.name + JSON.stringify(row);
    if (items.get(row.station)?.source !== source) items.set(row.station, { source, node: make(row) });
    return items.get(row.station).node;
  }

  function stateButton(state, amount) {
    const onclick = () => narrow({ state: filter.state === state ? null : state });
    const attributes = { type: "button", "data-key": state, "aria-pressed": filter.state === state, onclick };
    return h("button", attributes, stateIcon(state), h("b", {}, amount), STATES[state].text);
  }

  function visitButton(amount) {
    const attributes = { type: "button", "data-key": "visit", "aria-pressed": filter.visit, onclick: () => narrow({ visit: !filter.visit }) };
    return (amount > 0 || filter.visit) && h("button", attributes, h("b", {}, amount), amount === 1 ? "Needs a visit" : "Need a visit");
  }

  function draw() {
    const all = [...rows.values()].sort(worstFirst);
    const few = all.length <= MAX_CARDS;
    const text = filter.text.trim().toLowerCase();
    const toVisit = all.filter(({ visits }) => visits.length > 0);
    const shown = (filter.visit ? toVisit : all).filter((row) => [null, row.state].includes(filter.state) && `${row.station} ${row.title}`.toLowerCase().includes(text));
    const amounts = RANKS.map((state) => [state, all.filter((row) => row.state === state).length]);
    document.title = `${headline(all)} · Kerbwatch`;
    show(title, all.length > 0 && stateIcon(all.find(({ state }) => state !== "waiting")?.state ?? "waiting"), headline(all));
    show(counts, amounts.filter(([state, amount]) => amount || state === filter.state).map((pair) => stateButton(...pair)), visitButton(toVisit.length));
    search.hidden = few;
    const holder = few ? cards : table;
    if (list.firstChild !== holder) list.replaceChildren(holder, nothing);
    nothing.hidden = shown.length > 0 || all.length === 0;
    keepingFocus(list, () => arrange(few ? cards : table.querySelector("tbody"), shown.map((row) => item(row, few ? stationCard : stationRow))));
    plan(all, shown);
  }

  const load = paced(async () => {
    const names = wanted && wanted.size <= MAX_NAMES ? [...wanted] : null;
    if (closed || names?.length === 0) return;
    wanted = new Set();
    try {
      const { stations } = await request("api/fleet", { station: names });
      if (closed) return;
      if (!names) rows.clear();
      for (const row of stations) rows.set(row.station, row);
      draw();
      report(null);
      hear({ stations: stations.filter((row) => row.index_pending).map((row) => row.station) });
    } catch (error) {
      wanted = null;
      report(error);
    }
  }, 300);

  function hear(news) {
    if (!news || news.alerts) wanted = null;
    else for (const name of news.stations) wanted?.add(name);
    load();
  }

  const node = h("div", {}, h("div", { class: "heading" }, title, counts, search), h("div", { class: "fleet" }, list, planCard));
  return { name: null, node, hear, open: () => hear(null), close: () => (closed = true) };
}

/** Touches only the children that differ, so that 500 rows stay still while one changes. */
function arrange(parent, nodes) {
  const kept = new Set(nodes);
  for (const child of [...parent.children]) if (!kept.has(child)) child.remove();
  let next = parent.firstChild;
  for (const node of nodes) {
    if (node === next) next = next.nextSibling;
    else parent.insertBefore(node, next);
  }
}
