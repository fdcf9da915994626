"use strict";

const HISTORY = 240; // values of EVM kept for each user
const evms = new Map();
let shown = null; // how far the run had got when the plots were drawn

const byId = (id) => document.getElementById(id);

// All text goes in as text, never as markup.
function add(parent, tag, text = "", className = "") {
  return parent.appendChild(Object.assign(document.createElement(tag), { textContent: text, className }));
}

function fillTable(table, headings, rows, className = "") {
  table.parentElement.hidden = !rows.length;
  table.replaceChildren();
  for (const [index, cells] of [headings, ...rows].entries()) {
    const row = add(table, "tr");
    for (const cell of cells) add(row, index ? "td" : "th", cell, className);
  }
}

function drawStream({ steps, bursts, late, age_ms }, time) {
  const last = steps.at(-1);
  const panel = (id, title, now, remark, key, label, least, finest = 0) => {
    const card = Object.assign(add(byId("stream"), "div"), { id });
    add(card, "h3", title);
    add(card, "div", now, "now");
    add(card, "div", remark, "muted");
    const to = 1.15 * Math.max(least, ...steps.map((step) => step[key]));
    return new Plot(card, time, { from: 0, to, label, finest }, 130);
  };
  const over = (key) => steps.map((step) => [(step.start_s + step.end_s) / 2, step[key]]);
  const level = (value) => [[time.from, value], [time.to, value]];

  const rate = `${written(Math.round(last.kbit_s))} kbit/s`;
  panel("rate", "Delivered", rate, "to all users, without error", "kbit_s", "kbit/s", 10).line(over("kbit_s"));
  panel("served", "Users served", written(last.users, 1), "in a burst", "users", "users", 1, 1).line(over("users"));
  if (age_ms) {
    const measured = steps.some((step) => step.loop_ms !== null);
    const now = last.loop_ms === null ? (measured ? "–" : `${written(age_ms)} ms`) : `${last.loop_ms.toFixed(0)} ms`;
    const remark = measured ? `at the worst; ${written(age_ms)} ms is allowed` : "as set: this lab's clock waits for the host";
    const plot = panel("age", "The loop's age", now, remark, "loop_ms", "ms", age_ms);
    plot.line(level(age_ms), "limit");
    plot.line(over("loop_ms"));
  }
  const plot = panel("late", "Late bursts", written(late), `of ${written(bursts)} so far`, "late", "bursts", 1, 1);
  plot.bars(steps.filter((step) => step.late).map((step) => [step.start_s, step.end_s, step.late]));
  byId("late").querySelector(".now").classList.toggle("bad", last.late > 0);
}

function drawConstellation(card, { symbols, modulo_width: width }) {
  const fold = (x) => (width ? x - width * Math.round(x / width) : x);
  const axis = (label) => ({ from: -1.6, to: 1.6, label });
  const points = symbols.flatMap((value, n) => (n % 2 ? [] : [[fold(value), fold(symbols[n + 1])]]));
  new Plot(card, axis(width ? "I, after the modulo" : "I"), axis("Q")).dots(points);
}

function drawUser(user, { done, has_symbols }, time) {
  const card = add(byId("users"), "div", "", "user");
  add(card, "h3", user.name);
  add(card, "div", user.evm_db === null ? user.status : `${user.evm_db.toFixed(1)} dB EVM`, "evm");
  add(card, "div", user.remark || "\u00a0", "muted");
  const past = [...(evms.get(user.name) ?? []), [done, user.evm_db]].filter(([at]) => at >= time.from);
  evms.set(user.name, past.slice(-HISTORY));
  const levels = past.map(([, evm]) => evm ?? 0);
  const evm = { from: Math.max(Math.min(-30, ...levels) - 2, -80), to: Math.max(0, ...levels) + 2, label: "EVM (dB)" };
  if (has_symbols) drawConstellation(card, user);
  new Plot(card, time, evm, 70).line(past);
}

function show(state) {
  const { stream, done } = state;
  document.title = byId("name").textContent = state.name;
  byId("provenance").textContent = state.provenance;
  Object.assign(byId("status"), { className: state.waiting ? "banner warning" : "banner", textContent: state.status });
  Object.assign(byId("progress"), { max: state.total || 1, value: done });
  if (done !== shown && state.users.length) {
    shown = done;
    const time = stream
      ? { from: stream.steps[0].start_s, to: Math.max(done, Math.min(state.total, 60)), label: "Air time (s)" }
      : { from: Math.max(done - HISTORY, 0), to: Math.max(done, 10), label: "Draws", finest: 1 };
    byId("stream").replaceChildren();
    byId("users").replaceChildren();
    if (stream) drawStream(stream, time);
    for (const user of state.users) drawUser(user, state, time);
  }
  const nodes = state.nodes.map((node) => [
    node.name, node.health, node.peak_dbfs.toFixed(1), node.gain_db, node.silent_s.toFixed(0),
  ]);
  fillTable(byId("nodes"), ["node", "health", "peak (dBFS)", "gain (dB)", "last heard (s ago)"], nodes);
  fillTable(byId("events"), [], state.events.map((event) => [event.time, event.kind, event.text]), "text");
}

// An event stream, not polling: it ends with the run, and leaves no failed requests behind.
const source = new EventSource("events");
const stop = (textContent) => {
  source.close();
  Object.assign(byId("status"), { className: "banner warning", textContent });
};
source.onmessage = (message) => show(JSON.parse(message.data));
source.addEventListener("end", (message) => stop(message.data));
source.onerror = () => stop("The run has stopped. This is the last that it showed.");
