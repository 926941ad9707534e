// Calipers are [channel, time, value, time, value], so that they stay on the signal as the view changes.

import { COLOURS, stroke, visible, write } from "./page.js";

const GRIP = 8;

function cellOf(paper, [place, time]) {
  const cells = paper.cells.filter((cell) => cell.channel.place === place);
  return cells.findLast((cell) => time >= cell.start && time <= cell.stop) ?? cells.at(-1);
}

/** Starts a measurement at a point, or takes up the leg that stands there. Returns how it follows the pointer. */
export function grab(paper, calipers, x, y) {
  let cell = calipers && cellOf(paper, calipers);
  const inRow = cell && paper.cellAt(x, y)?.top === cell.top;
  const leg = inRow ? [3, 1].find((at) => Math.abs(paper.x(cell, calipers[at]) - x) < GRIP) : undefined;
  if (leg === undefined) cell = paper.cellAt(x, y);
  if (!cell) return null;
  const before = leg === undefined ? [cell.channel.place, ...paper.read(cell, x, y), 0, 0] : calipers;
  return (toX, toY) => before.toSpliced(leg ?? 3, 2, ...paper.read(cell, toX, toY));
}

/** Returns the measurement in words. */
export function drawCalipers(paper, calipers) {
  const cell = calipers && cellOf(paper, calipers);
  if (!cell) return "";
  const [, firstTime, firstValue, lastTime, lastValue] = calipers;
  const [seconds, rise, { channel }] = [Math.abs(lastTime - firstTime), lastValue - firstValue, cell];
  const amount = cell.own ? `${+rise.toPrecision(3)} ${visible(channel.unit)}` : `${(rise * channel.millivolts).toFixed(2)} mV`;
  const rate = seconds >= 0.15 ? ` · ${Math.round(60 / seconds)} bpm` : "";
  const text = `${Math.round(seconds * 1000)} ms${rate} · ${amount.replace(/^-(0\.00 )/, "$1")}`;

  const [x1, y1, x2, y2] = [paper.x(cell, firstTime), paper.y(cell, firstValue), paper.x(cell, lastTime), paper.y(cell, lastValue)];
  const [top, bottom] = [Math.max(Math.min(y1, y2) - 26, 18), Math.max(y1, y2) + 40];
  const legs = [[x1, bottom, x1, top, x2, top, x2, bottom], [x1 - 6, y1, x1 + 6, y1], [x2 - 6, y2, x2 + 6, y2]];
  stroke(paper.context, COLOURS.caliper, 1.5, ...legs);
  write(paper.context, text, (x1 + x2) / 2, top - 5, { size: 13, bold: true, colour: COLOURS.caliper, align: "center", backed: true });
  return `${channel.lead ?? channel.name}: ${text}`;
}
