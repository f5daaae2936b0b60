// One or two series over the last few minutes. The second is dashed, and a gap stays a gap.

import { element, fill, shape } from "./dom.js";

const [LEAST_S, WINDOW_S] = [20, 120];

export class Chart {
  #samples = [];

  constructor(parent, title, labels, { most = null, format = (value) => value.toFixed(1) } = {}) {
    Object.assign(this, { labels, most, format });
    this.legend = element("p", { class: "quiet" });
    [this.top, this.start] = [element("span"), element("span")];
    this.svg = shape("svg", { viewBox: "0 0 100 100", preserveAspectRatio: "none", "aria-hidden": true });
    const scale = (...ends) => element("div", { class: "scale", "aria-hidden": true }, ...ends);
    const time = scale(this.start, element("span", {}, "now"));
    parent.classList.add("chart");
    parent.append(element("h2", {}, title), this.legend, element("div", {}, scale(this.top), this.svg, time));
  }

  /** One value for each label, or null where there is none. */
  add(...values) {
    const now = performance.now() / 1000;
    this.#samples = [...this.#samples.filter(({ at }) => at > now - WINDOW_S), { at: now, values }];
    const most = this.most ?? roundUp(Math.max(1, ...this.#samples.flatMap(({ values }) => values)));
    const span = Math.max(LEAST_S, now - this.#samples[0].at);
    const point = ({ at, values }, series) =>
      `${(100 - (100 * (now - at)) / span).toFixed(2)} ${(100 - (100 * values[series]) / most).toFixed(2)}`;
    fill(this.start, `${Math.round(span)} s ago`);
    fill(this.top, this.format(most));
    fill(this.svg, ...this.labels.flatMap((_, series) => this.#paths(series, point)));
    fill(this.legend, this.labels.map((label, series) => this.#describe(label, series)).join("\u2003"));
  }

  #paths(series, point) {
    const has = (index) => (this.#samples[index]?.values[series] ?? null) !== null;
    let [line, dots] = ["", ""];
    this.#samples.forEach((sample, index) => {
      if (!has(index)) return;
      if (has(index - 1) || has(index + 1)) line += `${has(index - 1) ? "L" : "M"}${point(sample, series)}`;
      else dots += `M${point(sample, series)}h0`;
    });
    const kind = series ? "second" : "";
    return [shape("path", { d: line, class: kind }), shape("path", { d: dots, class: `${kind} dots` })];
  }

  #describe(label, series) {
    const last = this.#samples.findLast(({ values }) => values[series] !== null);
    return `${series ? "┅" : "━"} ${label}: ${last ? this.format(last.values[series]) : "none yet"}`;
  }
}

function roundUp(value) {
  const power = 10 ** Math.floor(Math.log10(value));
  return power * [1, 2, 5, 10].find((step) => power * step >= value);
}
