// Draws ECG paper, and converts between points on it and times and values.

import { spanOf } from "./address.js";
import { arrange, LEAD_IN, PAPER_WIDTH } from "./layout.js";
import { clamp, clockText, COLOURS, contextOf, elapsedText, roundUp, stroke, visible, write } from "./page.js";
import { indicesBetween } from "./signals.js";

export class Paper {
  cells = [];
  /** Pixels to a millimetre. */
  mm = 4;

  constructor(canvas) {
    this.canvas = canvas;
  }

  x(cell, time) {
    return (LEAD_IN + cell.left + (time - cell.start) * this.view.speed) * this.mm;
  }

  y(cell, value) {
    return (cell.base - (value - cell.level) * cell.scale) * this.mm;
  }

  /** The time and the value at a point, on a cell's scales. */
  read(cell, x, y) {
    return [cell.start + (x / this.mm - LEAD_IN - cell.left) / this.view.speed, cell.level + (cell.base - y / this.mm) / cell.scale];
  }

  cellAt(x, y) {
    const row = this.cells.filter((cell) => Math.max(y / this.mm, this.cells[0].top) >= cell.top && y / this.mm < cell.top + cell.height);
    return row.findLast((cell) => x / this.mm >= LEAD_IN + cell.left) ?? row[0];
  }

  draw(record, loaded, view, layout, steady) {
    const frame = this.canvas.parentElement;
    Object.assign(this, { view, record, loaded, mm: frame.clientWidth / PAPER_WIDTH });
    const room = frame.clientHeight / this.mm;
    const { cells, height } = loaded ? arrange(loaded.channels, view, layout, room, steady && this.cells) : { cells: [], height: room - 1 };
    Object.assign(this, { cells, height: height * this.mm, width: frame.clientWidth });
    this.canvas.style.height = `${this.height}px`;
    this.context = contextOf(this.canvas, this.width, this.height);
    this.#grid(height);
    if (layout === "medians") write(this.context, "Median beats", LEAD_IN * this.mm, 5 * this.mm, { size: 13, bold: true, backed: true });
    else if (loaded) this.#heading();
    else if (!record.channels.length) write(this.context, "This record has no signal.", 20, 30, { size: 14, backed: true });
    for (const cell of cells) this.#absences(cell);
    for (const cell of cells) this.#legend(cell);
    for (const cell of cells) this.#trace(cell);
  }

  #grid(height) {
    const { context, mm } = this;
    const sharp = (length) => (Math.floor(length * mm * devicePixelRatio) + 0.5) / devicePixelRatio;
    for (const [step, colour] of [[1, "#fce6e6"], [5, "#f0b2b2"]].slice(mm < 2.5 ? 1 : 0)) {
      const lines = [];
      for (let x = 0; x <= PAPER_WIDTH; x += step) lines.push([sharp(x), 0, sharp(x), this.height]);
      for (let y = 0; y <= height; y += step) lines.push([0, sharp(y), this.width, sharp(y)]);
      stroke(context, colour, 1 / devicePixelRatio, ...lines);
    }
  }

  #heading() {
    const { context, mm, view, record } = this;
    const whole = { start: view.t, left: 0 };
    const stop = view.t + spanOf(view);
    if (view.mark && view.mark[1] >= view.t && view.mark[0] <= stop) {
      const [left, right] = view.mark.map((time, side) => clamp(this.x(whole, time) + (side ? 3 : -3) * mm, LEAD_IN * mm, this.width));
      context.fillStyle = "rgba(255, 200, 0, 0.16)";
      context.fillRect(left, 0, right - left, this.height);
    }
    const step = roundUp(spanOf(view) / 6);
    for (let time = Math.ceil(view.t / step) * step; time < stop; time += step) {
      const x = this.x(whole, time);
      const clock = record.start && step >= 1 ? ` (${clockText(record.start, time).slice(11)})` : "";
      stroke(context, COLOURS.muted, 1, [x, 0, x, 12]);
      write(context, elapsedText(time, 1) + clock, x + 4, 12, { backed: true });
    }
    let free = 0;
    for (const label of this.loaded.labels.filter(({ time }) => time >= view.t && time < stop)) {
      const x = this.x(whole, label.time);
      const style = { colour: COLOURS.label, align: "center" };
      if (label.label === "Q") write(context, "▼", x, 27, { ...style, size: 8 });
      else if (label.beat) write(context, label.text, x, 28, { ...style, size: view.speed < 12 ? 9 : 13, bold: label.text !== "N" });
      else {
        stroke(context, COLOURS.label, 1, [x, 31, x, 43]);
        if (label.text && x > free) free = x + 6 + write(context, label.text.slice(0, 60), x + 4, 42, { colour: COLOURS.label, backed: true });
      }
    }
  }

  #legend(cell) {
    const { context, mm } = this;
    const { channel } = cell;
    const [edge, base] = [(LEAD_IN + cell.left) * mm, cell.base * mm];
    const name = (channel.lead ?? visible(channel.name).slice(0, 40)) + (channel.derived ? "*" : "");
    const y = cell.own ? cell.top * mm + 14 : Math.max(base - 11 * mm, cell.top * mm + 12);
    const x = !cell.own && !cell.left && name.length <= 4 && this.view.gain <= 10 ? mm : edge + mm;
    const after = x + 8 + write(context, name, x, y, { size: 14, bold: true, colour: COLOURS.ink, backed: true });
    if (cell.own) {
      write(context, `${visible(channel.unit).slice(0, 20) || "no unit"}, own scale`, after, y, { backed: true });
      for (let up = 0; up < cell.height - 5 && !cell.empty; up += 5) {
        const value = +(cell.level + up / cell.scale).toPrecision(7);
        const text = String(Math.abs(value * cell.scale) < 1e-6 ? 0 : value);
        write(context, text, Math.max(edge - 3, 6.5 * text.length), base - up * mm + 4, { align: "right", size: 10 });
      }
      return;
    }
    const offset = cell.level * channel.millivolts;
    if (Math.abs(offset) >= 5) write(context, `baseline at ${offset.toFixed(1)} mV`, after, y, { backed: true });
    if (cell.left) {
      stroke(context, "#8a919c", 1.5, [edge, base - 7 * mm, edge, base - 3 * mm], [edge, base + 3 * mm, edge, base + 5 * mm]);
    } else {
      const top = base - this.view.gain * mm;
      stroke(context, COLOURS.ink, 1.2, [mm, base, 2.5 * mm, base, 2.5 * mm, top, 7.5 * mm, top, 7.5 * mm, base, 9 * mm, base]);
    }
  }

  #trace(cell) {
    const { context } = this;
    const { values, first, rate } = cell.channel;
    const [from, to] = indicesBetween(cell.channel, cell.start, cell.stop);
    context.beginPath();
    for (let at = from; at < to; at++) {
      if (Number.isNaN(values[at])) continue;
      const [x, y] = [this.x(cell, (first + at) / rate), clamp(this.y(cell, values[at]), -1e5, 1e5)];
      const joined = at > from && !Number.isNaN(values[at - 1]);
      if (joined) context.lineTo(x, y);
      if (rate < 5 || (!joined && Number.isNaN(values[at + 1] ?? NaN))) context.rect(x - 1, y - 1, 2, 2);
      if (!joined || rate < 5) context.moveTo(x, y);
    }
    Object.assign(context, { strokeStyle: COLOURS.ink, lineWidth: this.view.speed < 12 ? 0.9 : 1.25 });
    context.stroke();
  }

  /** Whatever is not signal says why: a gap, damage, the record's end, or that it has yet to arrive. */
  #absences(cell) {
    const { channel } = cell;
    const { loaded, record } = this;
    const timeOf = (at) => (channel.first + at) / channel.rate;
    const isDamaged = (at) => channel.damaged.some(([start, stop]) => timeOf(at + 0.5) >= start && timeOf(at + 0.5) < stop);
    const [from, to] = indicesBetween(channel, cell.start, cell.stop);
    const isGap = (at) => at < to && Number.isNaN(channel.values[at]) && !isDamaged(at);
    for (let at = from; at < to; at++) {
      const first = at;
      while (isGap(at)) at++;
      if (at > first) this.#shade(cell, timeOf(first), timeOf(at), "no signal");
    }
    for (const [start, stop] of channel.damaged) this.#shade(cell, start, stop, "DAMAGED");
    if (channel.median) return;
    this.#shade(cell, channel.length / channel.rate, record.duration, "no signal");
    this.#shade(cell, record.duration, Infinity, "end of record");
    this.#shade(cell, 0, loaded.start, "not loaded");
    this.#shade(cell, loaded.stop, record.duration, "not loaded");
  }

  #shade(cell, start, stop, word) {
    const { context, mm } = this;
    const [left, right] = [start, stop].map((time) => this.x(cell, clamp(time, cell.start, cell.stop)));
    const [top, height, damaged] = [cell.top * mm, cell.height * mm, word === "DAMAGED"];
    if (right - left < 0.01) return;
    context.fillStyle = damaged ? "rgba(179, 0, 27, 0.12)" : "rgba(138, 145, 156, 0.28)";
    context.fillRect(left, top, Math.max(right - left, 1), height);
    if (damaged) {
      context.save();
      context.beginPath();
      context.rect(left, top, right - left, height);
      context.clip();
      for (let x = left - height; x < right; x += 14) stroke(context, "rgba(179, 0, 27, 0.55)", 1, [x, top + height, x + height, top]);
      context.restore();
    }
    const style = { size: 13, bold: true, align: "center", backed: true, colour: damaged ? COLOURS.alarm : COLOURS.muted };
    if (right - left > 90) write(context, word, (left + right) / 2, top + height / 2 + 4, style);
  }
}
