"use strict";
// The server renders and escapes everything. This only swaps in a newer copy,
// and says so when there is none: an old green page must not pass for a new one.
const period = 2000;
const patience = 5000;
const stale = document.getElementById("stale");

async function refresh() {
  try {
    // Not location.href: fetch refuses a URL that holds a login.
    const url = location.origin + location.pathname + location.search;
    const response = await fetch(url, { signal: AbortSignal.timeout(patience) });
    if (!response.ok) throw new Error("HTTP " + response.status);
    const next = new DOMParser().parseFromString(await response.text(), "text/html");
    if (!next.getElementById("now")) throw new Error("another page answered");
    document.title = next.title;
    if (getSelection().isCollapsed) {
      document.querySelector("main").replaceWith(next.querySelector("main"));
      stale.hidden = true;
    } else {
      warn("Paused while text is selected.");
    }
  } catch (error) {
    document.title = "No answer · Standfast";
    warn("The service does not answer (" + error.message + ").");
  }
  setTimeout(refresh, period);
}

function warn(why) {
  stale.textContent = why + " This is the state at " + document.getElementById("now").textContent + ".";
  stale.hidden = false;
}

setTimeout(refresh, period);
