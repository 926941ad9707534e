// The heart rate of the whole record, minute by minute, with the view's place in it.

import { clamp, clockText, COLOURS, contextOf, elapsedText, stroke, write } from "./page.js";

const [LEFT, TOP, BOTTOM] = [40, 16, 22];
const TICKS = [1, 2, 5, 10, 30, 60, 120, 300, 600, 1800, 3600, 7200, 10800, 21600, 43200, 86400];
// Labels of beats that arise in the ventricles, and of premature ones from above them.
const ECTOPY = [["ventricular", "VrEF", COLOURS.alarm], ["supraventricular", "AaJS", "#c77700"]];

export const timeAt = (canvas, x, duration) => clamp((x - LEFT) / (canvas.clientWidth - LEFT), 0, 1) * duration;

export function drawTrend(canvas, record, trend, start, span) {
  const [width, height] = [canvas.clientWidth, canvas.clientHeight];
  const context = contextOf(canvas, width, height);
  const floor = height - BOTTOM;
  const rated = trend?.minutes.filter((minute) => minute.mean_rate !== null) ?? [];
  // One short interval in noise must not flatten the whole trend.
  const highest = rated.reduce((most, each) => Math.max(most, each.mean_rate * 1.2, Math.min(each.highest_rate, 200)), 150);
  const ceiling = Math.min(50 * Math.ceil(highest / 50), 400);
  const x = (time) => LEFT + clamp(time / record.duration, 0, 1) * (width - LEFT - 1);
  const y = (rate) => floor - Math.min(rate / ceiling, 1) * (floor - TOP);

  context.fillStyle = "#f5f6f8";
  context.fillRect(LEFT, TOP, width - LEFT, floor - TOP);
  for (let rate = 0; rate <= ceiling; rate += ceiling > 250 ? 100 : 50) {
    stroke(context, "#dde1e7", 1, [LEFT, y(rate), width, y(rate)]);
    write(context, String(rate), LEFT - 5, y(rate) + 4, { align: "right", size: 10 });
  }
  const tick = TICKS.find((step) => (step / record.duration) * width > 80) ?? 86400 * Math.ceil(record.duration / 864000);
  for (let time = 0; x(time) < width - 50; time += tick) {
    stroke(context, "#aab0ba", 1, [x(time), floor, x(time), height - 3]);
    write(context, elapsedText(time), x(time) + 3, height - 3, { size: 10 });
  }

  const lines = [];
  context.fillStyle = "#c9d8f0";
  rated.forEach((minute, at) => {
    const [left, right] = [x(minute.start), x(minute.start + 60)];
    const [high, low] = [y(minute.highest_rate), y(minute.lowest_rate)];
    context.fillRect(Math.floor(left), high, Math.ceil(right) - Math.floor(left), low - high);
    // A minute without beats breaks the line.
    if (rated[at - 1]?.start !== minute.start - 60) lines.push([]);
    lines.at(-1).push(left, y(minute.mean_rate), right, y(minute.mean_rate));
  });
  stroke(context, COLOURS.label, 1.4, ...lines);

  const basis = trend?.source === "detected" ? "detected beats" : `imported beats (${trend?.source.slice(0, 30)})`;
  const caption = rated.length ? `Heart rate, bpm: mean and range in each minute, from ${basis}` : "No heart rate";
  let legend = LEFT + 16 + write(context, caption, LEFT, 11);
  ECTOPY.forEach(([name, symbols, colour], row) => {
    const share = (minute) => [...symbols].reduce((sum, symbol) => sum + (minute.labels[symbol] ?? 0), 0) / minute.beats;
    const marked = trend?.minutes.filter(share) ?? [];
    context.fillStyle = colour;
    for (const minute of marked) {
      context.globalAlpha = Math.min(0.35 + 2 * share(minute), 1);
      context.fillRect(x(minute.start), floor + 1 + 4 * row, Math.max(x(minute.start + 60) - x(minute.start), 1), 3);
    }
    context.globalAlpha = 1;
    if (marked.length) legend += 14 + write(context, `▬ ${name} beats`, legend, 11, { colour });
  });

  const [left, breadth] = [x(start), Math.max(x(start + span) - x(start), 2)];
  context.fillStyle = "rgba(255, 190, 0, 0.25)";
  context.fillRect(left, TOP, breadth, floor - TOP);
  stroke(context, COLOURS.ink, 1, [left, TOP, left + breadth, TOP, left + breadth, floor, left, floor, left, TOP]);
}

/** What a pointer at this time rests on. */
export function describeMinute(record, trend, time) {
  const minute = trend?.minutes.find(({ start }) => start <= time && time < start + 60);
  const clock = record.start ? ` (${clockText(record.start, time)})` : "";
  const rate = minute?.mean_rate ? `${Math.round(minute.mean_rate)} bpm, longest RR ${minute.longest_rr.toFixed(2)} s` : "no rate";
  return `${elapsedText(time)}${clock}: ${rate}`;
}
