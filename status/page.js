"use strict";
// The server renders and escapes everything. This only brings in a newer copy,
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
      update(document.querySelector("main"), next.querySelector("main"));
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

// update makes old look like next. It keeps the elements that are still in their
// place, and with them the keyboard's focus and a screen reader's position.
function update(old, next) {
  if (old.isEqualNode(next)) return;
  if (!old.cloneNode().isEqualNode(next.cloneNode())) return old.replaceWith(next);
  const children = [...next.childNodes];
  while (old.childNodes.length > children.length) old.lastChild.remove();
  children.forEach((child, i) => old.childNodes[i] ? update(old.childNodes[i], child) : old.append(child));
}

function warn(why) {
  stale.textContent = why + " This is the state at " + document.getElementById("now").textContent + ".";
  stale.hidden = false;
}

setTimeout(refresh, period);
