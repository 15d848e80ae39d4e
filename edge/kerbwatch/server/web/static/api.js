// Requests to the edge, and its stream of events.

const TIMEOUT_MS = 30_000;
const QUIET_MS = 25_000; // the edge sends an event at least every 10 s
const RETRY_MS = 3000;
let clockOffsetMs = 0;

/** By the edge's clock: a wall display's own may be wrong. */
export const now = () => Date.now() + clockOffsetMs;

export const stationPath = (name) => `api/stations/${encodeURIComponent(name)}`;

// Built on the origin, since fetch refuses an address with a login in it, as a kiosk's may have.
export function address(path, query = {}) {
  const url = new URL(path, location.origin + location.pathname);
  for (const [key, value] of Object.entries(query)) {
    for (const each of [value ?? []].flat()) url.searchParams.append(key, each);
  }
  return url;
}

export async function request(path, query, method = "GET") {
  const response = await fetch(address(path, query), { method, signal: AbortSignal.timeout(TIMEOUT_MS) });
  const offsetMs = Date.parse(response.headers.get("date")) - Date.now();
  if (offsetMs) clockOffsetMs = Math.abs(offsetMs) > 5000 ? offsetMs : 0;
  const body = await response.json().catch(() => ({}));
  if (response.ok || path === "healthz") return body;
  throw new Error(typeof body.detail === "string" ? body.detail : `The edge answered ${response.status}.`);
}

/** Runs `work` at once, but never twice at a time, and rests between runs. No call is lost. */
export function paced(work, restMs) {
  let running = false;
  let wanted = false;
  return async () => {
    wanted = true;
    if (running) return;
    running = true;
    try {
      while (wanted) {
        wanted = false;
        await work();
        await new Promise((resume) => setTimeout(resume, restMs));
      }
    } finally {
      running = false;
    }
  };
}

/** `onEvent` gets each event, and null whenever anything may have been missed. */
export function listen(onEvent, setLive) {
  let source;
  let timer;

  function retryIn(delayMs) {
    clearTimeout(timer);
    timer = setTimeout(() => {
      setLive(false);
      connect();
    }, delayMs);
  }

  function connect() {
    source?.close();
    clearTimeout(timer);
    if (document.hidden) return; // a browser has only six connections for all its tabs
    source = new EventSource(address("api/events"));
    retryIn(QUIET_MS);
    source.onopen = () => {
      setLive(true);
      onEvent(null);
    };
    source.onmessage = (event) => {
      retryIn(QUIET_MS);
      onEvent(JSON.parse(event.data));
    };
    source.onerror = () => {
      source.close();
      setLive(false);
      retryIn(RETRY_MS);
    };
  }

  document.addEventListener("visibilitychange", connect);
  connect();
}
