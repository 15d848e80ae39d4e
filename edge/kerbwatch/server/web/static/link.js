// The event stream, and an honest word on whether the page is live.

import { address } from "./api.js";

const QUIET_MS = 25_000; // the edge speaks at least every 10 s
const RETRY_MS = 3000;

/** `hear` gets each event, and null whenever anything may have been missed. */
export function listen(hear, setLive) {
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
      hear(null);
    };
    source.onmessage = (event) => {
      retryIn(QUIET_MS);
      hear(JSON.parse(event.data));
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
