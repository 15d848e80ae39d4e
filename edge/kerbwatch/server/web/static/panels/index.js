// The panels of the station view, from the top.

import air from "./air.js";
import emissions from "./emissions.js";
import estimates from "./estimates.js";
import health from "./health.js";
import limits from "./limits.js";
import noise from "./noise.js";
import patterns from "./patterns.js";
import traffic from "./traffic.js";
import weather from "./weather.js";

export const PANELS = [
  air,
  noise,
  limits,
  traffic,
  emissions,
  weather,
  patterns,
  estimates,
  health,
];
