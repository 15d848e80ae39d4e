import { request } from "./api.js";
import { h } from "./dom.js";
import { localTime, withLocalTimes } from "./format.js";
import { stateIcon } from "./marks.js";

async function acknowledge({ target: button }, id) {
  try {
    await request(`api/alerts/${id}/acknowledge`, {}, "POST");
  } catch (error) {
    button.textContent = `Failed, try again: ${error.message}`;
  }
}

export function alertItem(alert, timeZone) {
  const since = `raised ${localTime(alert.raised, timeZone)}${alert.station ? "" : " UTC"}`;
  const attributes = { type: "button", "data-key": `alert ${alert.id}`, onclick: (event) => acknowledge(event, alert.id) };
  return h(
    "li",
    { class: alert.severity },
    stateIcon(alert.severity),
    h("span", {}, h("b", {}, withLocalTimes(alert.message, timeZone)), " ", h("small", {}, since)),
    alert.acknowledged ? h("small", {}, `Acknowledged by ${alert.acknowledged_by}`) : h("button", attributes, "Acknowledge"),
  );
}

/** A station's open alerts, and what else is amiss. */
export function troubleList({ alerts, concerns, timezone }) {
  const concern = (text) =>
    h("li", { class: "warning" }, stateIcon("warning"), h("span", {}, h("b", {}, withLocalTimes(text, timezone))));
  const items = [...alerts.map((alert) => alertItem(alert, timezone)), ...concerns.map(concern)];
  return items.length > 0 && h("ul", { class: "alerts" }, items);
}
