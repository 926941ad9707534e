// Where each channel goes on the paper. Lengths are millimetres.

import { spanOf, TRACE_WIDTH } from "./address.js";
import { clamp, roundUp } from "./page.js";
import { indicesBetween } from "./signals.js";

export const LEAD_IN = 10;
export const PAPER_WIDTH = LEAD_IN + TRACE_WIDTH;
const [BAND, MOST_MARGIN] = [10, 30];
const LEADS = ["I", "II", "III", "aVR", "aVL", "aVF", "V1", "V2", "V3", "V4", "V5", "V6"];

// The other limb leads as sums of I and II. Many electrocardiographs store only the eight independent leads.
const LIMB_WEIGHTS = { III: [-1, 1], aVR: [-0.5, -0.5], aVL: [1, -0.5], aVF: [-0.5, 1] };

function twelveLeads(channels, median) {
  const stored = (lead) => channels.find((each) => each.lead === lead && each.median === median);
  const found = LEADS.map((lead) => stored(lead) ?? limbLead(lead, stored("I"), stored("II")));
  return found.every(Boolean) ? found : null;
}

function limbLead(lead, first, second) {
  const weights = LIMB_WEIGHTS[lead];
  if (!weights || !first || !second || first.rate !== second.rate || first.length !== second.length) return null;
  const ofFirst = (weights[0] * first.millivolts) / second.millivolts;
  return {
    ...second,
    lead,
    derived: true,
    place: -LEADS.indexOf(lead) - (second.median ? LEADS.length : 0),
    values: second.values?.map((value, at) => ofFirst * first.values[at] + weights[1] * value),
    damaged: [first.damaged, second.damaged].flat(),
  };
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
    const shared = { top, height, base, up: reach("high"), down: reach("low") };
    return row.map((cell, at) => ({ ...cell, ...shared, scale: scales[at], level: ranges[at].middle }));
  });
  // Traces may reach into the next row, but the paper grows a little before one leaves it.
  const beyond = (overshoot) => 5 * Math.ceil(clamp(Math.max(0, ...cells.map(overshoot)), 0, MOST_MARGIN) / 5);
  const headroom = beyond((cell) => (cell.own ? 0 : cell.up - cell.base + 2));
  const bottom = BAND + rows.length * height;
  const footroom = beyond((cell) => (cell.own ? 0 : cell.base + cell.down - bottom));
  cells.forEach((cell, at) => {
    const placed = { top: cell.top + headroom, base: cell.base + headroom };
    const { top, base, level, scale } = held?.length === cells.length ? held[at] : { ...cell, ...placed };
    Object.assign(cell, { top, base, level, scale });
  });
  return { cells, height: Math.max(headroom + bottom + footroom, 5 * Math.floor(room / 5)) };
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
