"use strict";

const WIDTH = 320;
const MARGIN = { left: 58, right: 12, top: 8, bottom: 36 };

function shape(parent, tag, attributes, text = "") {
  const made = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) made.setAttribute(name, value);
  made.textContent = text;
  return parent.appendChild(made);
}

// The smallest of 1, 2, 5, 10 and so on that is at least this.
function roundUp(value) {
  const decade = 10 ** Math.floor(Math.log10(value));
  return decade * [1, 2, 5, 10].find((step) => step * decade >= value);
}

function ticks({ from, to, finest = 0 }) {
  const step = Math.max(roundUp((to - from) / 6), finest);
  const first = Math.ceil(from / step);
  return Array.from({ length: Math.floor(to / step) - first + 1 }, (_, n) => (first + n) * step);
}

const written = (value, digits = 0) =>
  value.toLocaleString("en", { minimumFractionDigits: digits, maximumFractionDigits: digits || 3 });

// Axes with their scales. Each of `x` and `y` has `from`, `to` and `label`. With no `height` the
// plot is square. Marks beyond the axes stay on their edge, so that none is hidden.
class Plot {
  constructor(parent, x, y, height = 0) {
    const [left, top] = [MARGIN.left, MARGIN.top];
    const bottom = top + (height || 170);
    const right = height ? WIDTH - MARGIN.right : left + bottom - top;
    const along = (axis, value) => Math.min(Math.max((value - axis.from) / (axis.to - axis.from), 0), 1);
    this.x = (value) => (left + (right - left) * along(x, value)).toFixed(1);
    this.y = (value) => (bottom - (bottom - top) * along(y, value)).toFixed(1);
    this.svg = shape(parent, "svg", { viewBox: `0 0 ${WIDTH} ${bottom + MARGIN.bottom}` });
    const text = (words, place, anchor = "middle") =>
      shape(this.svg, "text", { ...place, "text-anchor": anchor }, words);
    for (const tick of ticks(x)) {
      this.path("rule", `M${this.x(tick)},${top}V${bottom}`);
      text(written(tick), { x: this.x(tick), y: bottom + 15 });
    }
    for (const tick of ticks(y)) {
      this.path("rule", `M${left},${this.y(tick)}H${right}`);
      text(written(tick), { x: left - 4, y: this.y(tick), dy: 4 }, "end");
    }
    this.path("frame", `M${left},${top}H${right}V${bottom}H${left}Z`);
    text(x.label, { x: (left + right) / 2, y: bottom + 31 });
    text(y.label, { transform: `translate(11,${(top + bottom) / 2}) rotate(-90)` });
  }

  path(kind, d) {
    shape(this.svg, "path", { class: kind, d });
  }

  // A point whose y is null leaves a gap.
  line(points, kind = "line") {
    const move = (n) => (n && points[n - 1][1] !== null ? "L" : "M");
    this.path(kind, points.map(([x, y], n) => (y === null ? "" : `${move(n)}${this.x(x)},${this.y(y)}h0`)).join(""));
  }

  dots(points) {
    this.path("dots", points.map(([x, y]) => `M${this.x(x)},${this.y(y)}h0`).join(""));
  }

  bars(spans) {
    this.path("bars", spans.map(([from, to, y]) => `M${this.x(from)},${this.y(0)}V${this.y(y)}H${this.x(to)}V${this.y(0)}Z`).join(""));
  }
}
