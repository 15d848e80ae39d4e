// Children are appended as nodes or text, so nothing that a station sends is ever read as HTML.

const present = (children) => children.flat(2).filter((child) => child || child === 0);

function fill(node, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (name.startsWith("on")) node.addEventListener(name.slice(2), value);
    else if (value != null) node.setAttribute(name, value);
  }
  node.append(...present(children));
  return node;
}

export const h = (tag, attributes = {}, ...children) =>
  fill(document.createElement(tag), attributes, children);

export const svg = (tag, attributes = {}, ...children) =>
  fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

/** Replaces a node's children if they differ. The focus stays with the same `data-key`. */
export function show(node, ...children) {
  const wanted = present(children).map((child) => (child instanceof Node ? child : new Text(child)));
  const shown = node.childNodes;
  if (wanted.length === shown.length && wanted.every((child, at) => child.isEqualNode(shown[at]))) return;
  keepingFocus(node, () => node.replaceChildren(...wanted));
}

export function keepingFocus(node, change) {
  const key = node.contains(document.activeElement) && document.activeElement.dataset.key;
  change();
  if (key) node.querySelector(`[data-key="${CSS.escape(key)}"]`)?.focus({ preventScroll: true });
}

/** Pairs of label and value; those without a value are left out. */
export function facts(pairs) {
  const known = pairs.filter(([, value]) => value != null);
  return h("dl", {}, known.map(([label, value]) => [h("dt", {}, label), h("dd", {}, value)]));
}

export function table(headings, rows) {
  const head = h("tr", {}, headings.map((heading) => h("th", { scope: "col" }, heading)));
  const row = ([first, ...rest]) =>
    h("tr", {}, h("th", { scope: "row" }, first), rest.map((cell) => h("td", {}, cell)));
  return h("table", {}, h("thead", {}, head), h("tbody", {}, rows.map(row)));
}

/** The card with this key in a panel's body, made on first use. */
export function card(body, key, tag = "div") {
  const found = [...body.children].find((child) => child.dataset.card === key);
  const node = found ?? body.appendChild(h(tag, { class: "card", "data-card": key }));
  node.dataset.used = "";
  return node;
}

/** Makes cards ahead of their charts, so that none changes width as its neighbours come. */
export const reserve = (body, keys) => keys.forEach((key) => card(body, key, "figure"));

/** Fills `place` with a labelled menu of [value, text] pairs. */
export function menu(place, label, options, chosen, choose) {
  const option = ([value, text]) => h("option", { value, selected: value === chosen ? "" : null }, text);
  const select = h("select", { "data-key": label, onchange: (event) => choose(event.target.value) }, options.map(option));
  show(place, h("label", {}, label, " ", select));
}
