// Swaps in a fresh copy of the page every two seconds, unless the reader is selecting text.
async function refresh() {
  let fresh = null;
  try {
    const reply = await fetch(location.href, { signal: AbortSignal.timeout(10000) });
    fresh = new DOMParser().parseFromString(await reply.text(), "text/html").querySelector("main");
  } catch {
    // The banner below says so.
  }
  document.getElementById("stale").hidden = fresh !== null;
  if (fresh && getSelection().isCollapsed) document.querySelector("main").replaceWith(fresh);
  setTimeout(refresh, 2000);
}
setTimeout(refresh, 2000);
