// Runs one panel of the station view. Its failure shows in its own place and spares the others.

import { release } from "./charts.js";
import { h, show } from "./dom.js";

export function panelSection(panel) {
  const [tools, problem, body] = [h("div", { class: "tools" }), h("div"), h("div", { class: "body" })];
  const node = h("section", { hidden: "", "aria-label": panel.title }, h("header", {}, h("h2", {}, panel.title), tools), problem, body);
  let drawn = {};

  function dropCards(selector) {
    for (const card of body.querySelectorAll(selector)) {
      release(card);
      card.remove();
    }
  }

  async function draw(view, edition, everyMs) {
    const restMs = Math.max(everyMs, panel.everyMs ?? 0);
    if (drawn.edition === edition && performance.now() - drawn.at < restMs) return;
    for (const card of body.children) delete card.dataset.used;
    // A chart needs its width. An empty section takes no room.
    node.hidden = false;
    try {
      node.hidden = (await panel.draw(body, { ...view, tools })) === false;
      drawn = { edition, at: performance.now() };
      show(problem);
      dropCards(":scope > [data-card]:not([data-used])");
    } catch (error) {
      show(problem, h("p", { class: "notice" }, error.message));
      if (drawn.edition !== edition) dropCards(":scope > [data-card]"); // they show another range
    }
  }

  return { node, draw };
}
