// Shows views: the one inside a report, or one a second from the server.
"use strict";

const POLL_MS = 1000;
const TIMEOUT_MS = 5000;
const content = JSON.parse(document.getElementById("content").textContent);
const shown = new Map();
const remote = !/^(127\.[\d.]+|\[::1\]|(.*\.)?localhost\.?)$/.test(location.hostname);
let ended = false;

function changed(key, text) {
  const differs = shown.get(key) !== text;
  shown.set(key, text);
  return differs;
}

// JSON has no NaN, which is what Bokeh draws as a gap.
function withGaps(data) {
  return Object.fromEntries(Object.entries(data).map(([name, values]) => [name, values.map((value) => value ?? NaN)]));
}

// Data is replaced, never appended, so the page's memory does not grow.
function showModels(models) {
  for (const [name, properties] of Object.entries(models)) {
    if (!changed(`model ${name}`, JSON.stringify(properties))) continue;
    for (const plot of Bokeh.documents) {
      plot.get_model_by_name(name)?.setv(properties.data ? { data: withGaps(properties.data) } : properties);
    }
  }
}

// Only what differs is changed, so the focus, the scroll position and an open box stay as the reader left them.
function update(parent, wanted) {
  const fresh = [...wanted.childNodes];
  fresh.forEach((node, place) => {
    const old = parent.childNodes[place];
    // Lines come and go in a list, and the browser holds the ones that stay in view.
    const moves = (line, lines) => line.nodeName === "LI" && lines.find((other) => other.isEqualNode(line));
    const same = moves(node, [...parent.childNodes].slice(place));
    if (same) while (parent.childNodes[place] !== same) parent.childNodes[place].remove();
    else if (!old || old.nodeName !== node.nodeName || moves(old, fresh.slice(place))) parent.insertBefore(node, old);
    else if (node.nodeType === Node.TEXT_NODE) old.data === node.data || (old.data = node.data);
    else {
      for (const name of old.getAttributeNames()) if (name !== "open" && !node.hasAttribute(name)) old.removeAttribute(name);
      for (const { name, value } of node.attributes) if (old.getAttribute(name) !== value) old.setAttribute(name, value);
      update(old, node);
    }
  });
  while (parent.childNodes.length > fresh.length) parent.lastChild.remove();
}

function showPanels(panels) {
  for (const [name, html] of Object.entries(panels)) {
    if (!changed(`panel ${name}`, html)) continue;
    const wanted = document.createElement("div");
    wanted.innerHTML = html; // The server has escaped it.
    if (remote) wanted.querySelectorAll("[data-host]").forEach((host) => (host.textContent = location.hostname));
    update(document.getElementById(name), wanted);
  }
}

function showCards(hidden) {
  for (const card of document.querySelectorAll("[data-card]")) card.hidden = hidden.includes(card.dataset.card);
}

// A report's lists of events: the buttons, the captions and the data are in one order.
function offerExamples(examples) {
  const buttons = document.querySelectorAll("#examples button");
  const captions = document.querySelectorAll("#examples .example");
  function choose(chosen) {
    buttons.forEach((button, place) => button.setAttribute("aria-pressed", place === chosen));
    captions.forEach((caption, place) => (caption.hidden = place !== chosen));
    showModels(examples[chosen]);
  }
  buttons.forEach((button, place) => button.addEventListener("click", () => {
    choose(place);
    document.getElementById("plot-example-xz").scrollIntoView({ block: "nearest" });
  }));
  if (examples.length) choose(0);
}

function showConnection(connected) {
  document.body.classList.toggle("lost", !connected);
  document.getElementById("connection").hidden = connected;
  if (connected) document.getElementById("heard").textContent = new Date().toLocaleTimeString();
  else document.title = "Connection lost · qstream";
}

async function fetchView() {
  try {
    const reply = await fetch("view.json", { cache: "no-store", signal: AbortSignal.timeout(TIMEOUT_MS) });
    return reply.ok ? await reply.json() : null;
  } catch {
    return null;
  }
}

async function refresh() {
  const view = await fetchView();
  showConnection(view !== null || ended); // a run that has ended takes its server along, and its last view stays true
  if (view === null) return;
  if (view.version !== content.version) return location.reload();
  ended = view.ended;
  document.title = view.title;
  showPanels(view.panels);
  showCards(view.hidden);
  if (!document.hidden) showModels(view.models);
  document.body.dataset.ready = "true";
}

function follow() {
  refresh().finally(() => setTimeout(follow, POLL_MS));
}

Promise.all(content.plots.map((plot) => Bokeh.embed.embed_item(plot))).then(() => {
  if (content.models) {
    showModels(content.models);
    offerExamples(content.examples);
    document.body.dataset.ready = "true";
  } else {
    document.body.toggleAttribute("data-remote", remote);
    showConnection(true);
    follow();
  }
});
