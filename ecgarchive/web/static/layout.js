// Where each channel goes on the paper. Lengths are millimetres.

import { spanOf, TRACE_WIDTH } from "./address.js";
import { roundUp } from "./page.js";
import { indicesBetween } from "./signals.js";

export const LEAD_IN = 10;
export const PAPER_WIDTH = LEAD_IN + TRACE_WIDTH;
export const BAND = 10;
const LEADS = ["I", "II", "III", "aVR", "aVL", "aVF", "V1", "V2", "V3", "V4", "V5", "V6"];

function twelveLeads(channels, median) {
  const found = LEADS.map((lead) => channels.find((each) => each.lead === lead && each.median === median));
  return found.every(Boolean) ? found : null;
}

/** The first is the default. */
export function layoutsOf({ channels }) {
  return [
    twelveLeads(channels, false) && ["3x4", "3×4 + rhythm"],
    channels.some((channel) => !channel.median) && ["strips", "Strips"],
    channels.some((channel) => channel.median) && ["medians", "Median beats"],
  ].filter(Boolean);
}

/** Rows of cells, each a channel from `start` to `stop` seconds, beginning `left` of the traces' edge. */
function rowsOf(channels, view, layout) {
  const span = spanOf(view);
  const strip = (channel) => [{ channel, start: view.t, stop: view.t + span, left: 0 }];
  const columns = (leads, step) =>
    [0, 1, 2].map((row) =>
      [0, 1, 2, 3].map((column) => {
        const start = view.t + column * step;
        return { channel: leads[3 * column + row], start, stop: start + span / 4, left: (column * TRACE_WIDTH) / 4 };
      }),
    );
  const median = layout === "medians";
  const twelve = layout === "strips" ? null : twelveLeads(channels, median);
  const others = channels.filter((each) => each.median === median && !twelve?.includes(each)).map(strip);
  if (!twelve) return others;
  return [...(median ? columns(twelve, 0) : [...columns(twelve, span / 4), strip(twelve[1])]), ...others];
}

/** `room` is the height on screen. `held` cells keep their levels, so that traces do not jump in a drag. */
export function arrange(channels, view, layout, room, held) {
  const rows = rowsOf(channels, view, layout);
  const height = 5 * Math.max(Math.floor((room - BAND) / rows.length / 5), 5);
  const cells = rows.flatMap((row, number) => {
    const top = BAND + number * height;
    const ranges = row.map(rangeOf);
    if (row[0].channel.millivolts === null) return [{ ...row[0], top, height, ...ownScale(ranges[0], top, height) }];
    const scales = row.map((cell) => view.gain * cell.channel.millivolts);
    const reach = (side) => Math.max(...ranges.map((range, at) => Math.abs(range[side] - range.middle) * scales[at]));
    // The rows of a 12-lead sheet keep an even pitch; a strip is centred on what it holds.
    const centred = layout === "strips" ? (height + reach("high") - reach("low")) / 2 : 0.6 * height;
    const base = top + 5 * Math.max(3, Math.min(Math.round(centred / 5), height / 5 - 1));
    return row.map((cell, at) => ({ ...cell, top, height, base, scale: scales[at], level: ranges[at].middle }));
  });
  if (held?.length === cells.length) {
    cells.forEach((cell, at) => Object.assign(cell, { base: held[at].base, level: held[at].level, scale: held[at].scale }));
  }
  return { cells, height: Math.max(BAND + rows.length * height, 5 * Math.floor(room / 5)) };
}

function rangeOf({ channel, start, stop }) {
  const sorted = channel.values.subarray(...indicesBetween(channel, start, stop)).filter(Number.isFinite).sort();
  return { low: sorted[0] ?? 0, middle: sorted[sorted.length >> 1] ?? 0, high: sorted.at(-1) ?? 0, empty: !sorted.length };
}

/** A round amount to each large square, and a round value on each of its lines. */
function ownScale({ low, high, empty }, top, height) {
  const square = roundUp((high - low || Math.abs(high) || 1) / (height / 5 - 3));
  return { own: true, empty, base: top + height - 5, scale: 5 / square, level: Math.floor(low / square) * square };
}
