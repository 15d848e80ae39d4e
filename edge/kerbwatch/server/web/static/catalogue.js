// Labels, units and vehicle classes, from the edge's catalogue.

import { request } from "./api.js";

const UNLISTED = { kind: "other", prominence: "tile" };

/** Filled in by `loadCatalogue`, which each view awaits before it draws. */
export const catalogue = {};

export async function loadCatalogue() {
  if (!catalogue.channels) Object.assign(catalogue, await request("api/catalogue"));
}

const entry = (table, name) => (Object.hasOwn(table, name) ? table[name] : null);

/** A channel's entry. A station may send channels that the catalogue lacks. */
export const about = (name) => entry(catalogue.channels, name) ?? entry(catalogue.traffic, name) ?? UNLISTED;

/** The channels of these kinds that a series has, and that get a chart. */
export const charted = (series, ...kinds) =>
  Object.keys(series.channels).filter((name) => kinds.includes(about(name).kind) && about(name).prominence !== "menu");

/** The direction that goes with a speed, if `name` is one. */
export const directionOf = (name) => Object.keys(catalogue.channels).find((each) => about(each).speed_channel === name);

export const pollutantName = (name) => entry(catalogue.labels, name) ?? name.toUpperCase();
export const minCapture = () => `${100 * catalogue.min_data_capture} %`;
