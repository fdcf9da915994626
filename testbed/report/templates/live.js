"use strict";

const HISTORY = 120; // draws of EVM kept for each user
const history = [];
let lastDraw = null;

const byId = (id) => document.getElementById(id);

// All text goes in as text, never as markup.
function add(parent, tag, text = "", className = "") {
  return parent.appendChild(Object.assign(document.createElement(tag), { textContent: text, className }));
}

function fillTable(table, headings, rows, className = "") {
  table.replaceChildren();
  for (const [index, cells] of [headings, ...rows].entries()) {
    const row = add(table, "tr");
    for (const cell of cells) add(row, index ? "td" : "th", cell, className);
  }
}

function canvas(parent, height) {
  const context = Object.assign(add(parent, "canvas"), { width: 480, height }).getContext("2d");
  context.fillStyle = context.strokeStyle = "#0072b2";
  return context;
}

function drawUser(user, index, width) {
  const card = add(byId("users"), "div", "", "user");
  add(card, "h3", `user ${index}`);
  const plot = canvas(card, 480);
  const fold = (x) => (width ? x - width * Math.round(x / width) : x);
  const scale = 240 / (width ? 0.55 * width : 1.8);
  for (let n = 0; n < user.symbols.length; n += 2) {
    plot.fillRect(238 + scale * fold(user.symbols[n]), 238 - scale * fold(user.symbols[n + 1]), 4, 4);
  }
  const received = user.status === "received";
  add(card, "div", received ? `${user.evm_db.toFixed(1)} dB EVM` : `burst ${user.status}`, "evm");
  add(card, "div", received ? `SNR ${user.snr_db.toFixed(1)} dB, ${user.bit_errors} bit errors` : "", "muted");

  const past = (history[index] = [...(history[index] ?? []), user.evm_db].slice(-HISTORY));
  const trace = canvas(card, 100); // from +5 dB at the top to −45 dB
  past.forEach((evm, n) => evm === null || trace.fillRect((n * 480) / HISTORY, 2 * (5 - evm), 4, 4));
  add(card, "div", "EVM of the last draws", "muted");
}

function show(state) {
  document.title = byId("name").textContent = state.name;
  Object.assign(byId("status"), { className: "banner", textContent: `Running: ${state.provenance}.` });
  Object.assign(byId("progress"), { max: state.total || 1, value: state.done });
  byId("where").textContent = `${state.done} of ${state.total} draws. ${state.point}`;
  if (state.done !== lastDraw) {
    lastDraw = state.done;
    byId("users").replaceChildren();
    state.users.forEach((user, index) => drawUser(user, index, user.modulo_width));
  }
  const nodes = state.nodes.map((node) => [
    node.name, node.health, node.peak_dbfs.toFixed(1), node.gain_db, node.silent_s.toFixed(0),
  ]);
  fillTable(byId("nodes"), ["node", "health", "peak (dBFS)", "gain (dB)", "last heard (s ago)"], nodes);
  fillTable(byId("events"), [], state.events.map((event) => [event.time, event.kind, event.text]), "text");
}

// An event stream, not polling: it ends with the run, and leaves no failed requests behind.
const source = new EventSource("events");
const stop = (textContent) => () => {
  source.close();
  Object.assign(byId("status"), { className: "banner warning", textContent });
};
source.onmessage = (message) => show(JSON.parse(message.data));
source.addEventListener("end", stop("The run has ended. Its report is in the run folder."));
source.onerror = stop("The run has stopped.");
