// One record on screen: its view, and the things that can be done with it.

import { addressOf, GAINS, spanOf, SPEEDS, TRACE_WIDTH } from "./address.js";
import { get, request } from "./api.js";
import { drawCalipers } from "./calipers.js";
import { layoutsOf } from "./layout.js";
import { byId, clamp, clockText, elapsedText, element, reporting, setOptions, setText, showAlarm } from "./page.js";
import { Paper } from "./paper.js";
import { Signals } from "./signals.js";
import { drawTrend } from "./trend.js";

// Seconds. A resting ECG has one heart rate, and needs the room.
const SHORTEST_TREND = 30;

export class Viewer {
  paper = new Paper(byId("paper"));
  record = null;
  trend = null;
  dragging = false;
  #turn = 0;
  #frame = 0;
  #addressTimer = 0;

  constructor(limits) {
    this.limits = limits;
  }

  get span() {
    return spanOf(this.view);
  }

  get source() {
    return Object.hasOwn(this.record.annotators, this.view.source) ? this.view.source : this.record.preferred_source;
  }

  get layout() {
    const names = layoutsOf(this.record).map(([name]) => name);
    return names.includes(this.view.layout) ? this.view.layout : names[0];
  }

  async open(view) {
    const turn = ++this.#turn;
    clearTimeout(this.#addressTimer);
    showAlarm("failure", "");
    setText("message", "");
    if (view.record !== this.record?.id) {
      // Nothing of one patient may stay on screen under the name of the next.
      this.record = this.trend = this.trendSource = null;
      byId("viewer").hidden = true;
      byId("welcome").hidden = Boolean(view.record);
      if (!view.record) return;
      const record = await get("record", { record: view.record });
      if (turn !== this.#turn) return;
      this.record = record;
      this.signals = new Signals(record, this.limits);
      this.#describe();
    }
    this.view = view;
    this.change({});
    this.#draw();
    byId("paper").focus({ preventScroll: true });
  }

  change(changes) {
    if (!this.record) return;
    const view = Object.assign(this.view, changes);
    view.speed = Math.max(view.speed, this.speeds[0]);
    view.t = +clamp(view.t, 0, Math.max(this.record.duration - this.span, 0)).toFixed(3);
    if (this.source !== this.trendSource) reporting(() => this.#changeSource())();
    if (this.record.channels.length && this.record.duration) {
      reporting(() => this.signals.fetch(view.t, this.span, this.source, () => this.#arrived()))();
    }
    this.redraw();
    // Browsers limit how often a page may change its address.
    clearTimeout(this.#addressTimer);
    const before = location.hash;
    this.#addressTimer = setTimeout(() => location.hash === before && history.replaceState(null, "", addressOf(view)), 120);
  }

  pan(pages) {
    this.change({ t: this.view.t + pages * this.span });
  }

  /** The time at `anchor`, a share of the width, stays in place. */
  zoomTo(speed, anchor = 0.5) {
    const fixed = this.layout === "medians" ? 0 : anchor;
    this.change({ speed, t: this.view.t + fixed * (this.span - TRACE_WIDTH / speed) });
  }

  zoom(steps, anchor) {
    this.zoomTo(neighbour(this.speeds, this.view.speed, steps), anchor);
  }

  amplify(steps) {
    this.change({ gain: neighbour(GAINS, this.view.gain, steps) });
  }

  async step(direction) {
    const { record, view, source } = this;
    if (!source) return;
    const marked = view.mark && view.mark[0] >= view.t && view.mark[0] <= view.t + this.span;
    const time = marked ? view.mark[0] : direction === "next" ? view.t - 0.001 : view.t + this.span;
    const { event } = await get("step", { record: record.id, source, time, direction, kind: byId("kind").value });
    if (record !== this.record) return;
    setText("message", event ? `${event.text} at ${elapsedText(event.time, 2)}` : `There is no ${direction} event.`);
    if (!event) return;
    const before = Math.max((this.span - (event.stop - event.time)) / 2, this.span / 10);
    this.change({ t: event.time - before, mark: [event.time, event.stop] });
  }

  async download() {
    const { record, view, source } = this;
    const range = { start: view.t.toFixed(3), stop: (view.t + this.span).toFixed(3) };
    showAlarm("failure", "");
    const response = await request("download", { record: record.id, ...range, source, format: byId("format").value });
    const link = element("a");
    link.href = URL.createObjectURL(await response.blob());
    link.download = response.headers.get("Content-Disposition").match(/filename="(.+)"/)[1];
    link.click();
    setTimeout(() => URL.revokeObjectURL(link.href), 60_000);
    setText("message", [`Downloaded ${link.download}.`, ...JSON.parse(response.headers.get("X-Warnings"))].join(" "));
  }

  redraw() {
    this.#frame ||= requestAnimationFrame(() => {
      this.#frame = 0;
      if (this.record) this.#draw();
    });
  }

  #arrived() {
    if (this.record) showAlarm("failure", "");
    this.redraw();
  }

  #describe() {
    const { record } = this;
    const rates = [...new Set(record.channels.map(({ rate }) => +rate.toFixed(3)))];
    setText("title", `Record ${record.id}`);
    const facts = [
      record.patient ? `Patient ${record.patient}` : "No patient id",
      record.start ? clockText(record.start) : "no start time",
      `${elapsedText(record.duration)} long`,
      rates.length ? `${rates.join("/")} Hz` : "no signal",
    ];
    setText("subtitle", facts.join(" · "));
    const notes = [...record.warnings.map((text) => `Warning: ${text}`), ...record.comments];
    Object.assign(byId("notes"), { hidden: !notes.length, open: false });
    byId("notes").firstChild.textContent = `Comments${record.warnings.length ? " and warnings" : ""} (${notes.length})`;
    byId("notes").lastChild.replaceChildren(...notes.map((text) => element("li", text)));
    this.speeds = SPEEDS.filter((speed) => TRACE_WIDTH / speed <= this.signals.longest || speed === SPEEDS.at(-1));
    setOptions("speed", this.speeds.map((speed) => [speed, `${speed} mm/s`]));
    setOptions("gain", GAINS.map((gain) => [gain, `${gain} mm/mV`]));
    setOptions("layout", layoutsOf(record));
    setOptions("source", Object.keys(record.annotators).map((source) => [source, `Beats: ${source}`]));
    byId("trend").hidden = record.duration < SHORTEST_TREND;
    byId("viewer").hidden = false;
  }

  async #changeSource() {
    const { record, source } = this;
    Object.assign(this, { trendSource: source, trend: null });
    const counts = source === "detected" ? [] : Object.entries(record.annotators[source]).filter(([label]) => label !== "N");
    const names = { "+": "Rhythm changes", '"': "Comments", "~": "Signal quality", "|": "Artefacts" };
    const labels = counts.map(([label, count]) => [label, `${Object.hasOwn(names, label) ? names[label] : `Label ${label}`} (${count})`]);
    setOptions("kind", [["", "Any event"], ["pause", "Pauses ≥ 2 s"], ...labels]);
    const trend = await get("trend", { record: record.id, source });
    if (record === this.record && source === this.source) this.trend = trend;
    this.redraw();
  }

  #draw() {
    const { record, view, source, layout, span } = this;
    const { loaded } = this.signals;
    // A record can be recompressed while it is open, so the bound is that of the samples shown.
    setText("bound", (loaded ?? record).bound);
    byId("bound").classList.toggle("exact", (loaded ?? record).exact);
    showAlarm("damage", damageText(loaded, view.t, view.t + span));
    for (const [id, value] of Object.entries({ speed: view.speed, gain: view.gain, layout, source, kind: view.kind })) byId(id).value = value;
    if (byId("kind").selectedIndex < 0) byId("kind").selectedIndex = 0;
    if (document.activeElement !== byId("time")) byId("time").value = elapsedText(view.t, 2);
    setText("scale", `${view.speed} mm/s · ${view.gain} mm/mV · large square ${5000 / view.speed} ms × ${5 / view.gain} mV`);
    this.paper.draw(record, loaded, view, layout, this.dragging);
    const derived = this.paper.cells.some((cell) => cell.channel.derived);
    setText("derived", derived ? `* computed from I and II${loaded.exact ? "" : ", with up to twice their error"}` : "");
    setText("measurement", drawCalipers(this.paper, view.calipers));
    const rate = byId("trend").hidden && this.trend?.minutes[0]?.mean_rate;
    setText("rate", rate ? `${Math.round(rate)} bpm` : "");
    if (!byId("trend").hidden) drawTrend(byId("trend"), record, this.trend, view.t, span);
    byId("paper").setAttribute("aria-busy", !this.signals.covers(view.t, view.t + span, source));
  }
}

function neighbour(choices, current, steps) {
  return choices[clamp(choices.indexOf(current) + steps, 0, choices.length - 1)];
}

function damageText(loaded, start, stop) {
  const ranges = loaded?.channels.flatMap(({ damaged }) => damaged.filter(([from, to]) => from < stop && to > start)) ?? [];
  const lost = [ranges.length && "the hatched samples", loaded?.labelsDamaged && "the beat labels"].filter(Boolean);
  return lost.length ? `This range is damaged: ${lost.join(" and ")} cannot be read. Ask the archivist to verify and repair it.` : "";
}
