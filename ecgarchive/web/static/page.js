// Small tools for the page. Text from the archive enters it only as text nodes or on a canvas.

export const COLOURS = { ink: "#111", muted: "#555c66", label: "#14479e", alarm: "#b3001b", caliper: "#6a1fb0" };

export const byId = (id) => document.getElementById(id);

export const clamp = (value, low, high) => Math.max(low, Math.min(value, high));

/** Spells out control characters, which would hide or turn around the text near them. */
export function visible(text) {
  return text.replace(/[\p{Cc}\p{Cf}]/gu, (character) => `\\u{${character.codePointAt(0).toString(16)}}`);
}

export function element(tag, text = "", className = "") {
  return Object.assign(document.createElement(tag), { textContent: visible(text), className });
}

export function setText(id, text) {
  byId(id).textContent = visible(text);
}

export function showAlarm(id, text) {
  setText(id, text);
  byId(id).hidden = !text;
}

export function setOptions(id, options) {
  byId(id).replaceChildren(...options.map(([value, text]) => new Option(visible(text), value)));
  byId(id).hidden = options.length < 2;
}

/** Wraps a handler so that its failure is shown to the user. */
export function reporting(handler) {
  return async (...given) => {
    try {
      await handler(...given);
    } catch (error) {
      showAlarm("failure", error.message);
    }
  };
}

export function elapsedText(seconds, decimals = 0) {
  const [whole, fraction] = Math.max(decimals ? seconds : Math.floor(seconds), 0).toFixed(decimals).split(".");
  const two = (value) => String(Math.floor(value) % 60).padStart(2, "0");
  return `${Math.floor(whole / 3600)}:${two(whole / 60)}:${two(whole)}${Number(fraction) ? `.${fraction}` : ""}`;
}

/** The reading of the recorder's own clock, whatever zone the browser is in. */
export function clockText(start, seconds = 0) {
  const reading = Date.parse(`${start.match(/^[^T]+T[\d:]+(\.\d{1,3})?/)[0]}Z`);
  return new Date(reading + seconds * 1000).toISOString().slice(0, 19).replace("T", " ");
}

/** A cleared context that draws in CSS pixels and is sharp on any screen. */
export function contextOf(canvas, width, height) {
  canvas.width = Math.round(width * devicePixelRatio);
  canvas.height = Math.round(height * devicePixelRatio);
  const context = canvas.getContext("2d");
  context.scale(devicePixelRatio, devicePixelRatio);
  context.lineJoin = "round";
  return context;
}

/** Returns the text's width. */
export function write(context, text, x, y, { size = 11, colour = COLOURS.muted, align = "left", bold, backed } = {}) {
  context.font = `${bold ? "bold " : ""}${size}px system-ui, "Liberation Sans", sans-serif`;
  context.textAlign = align;
  const { width } = context.measureText(text);
  if (backed) {
    context.fillStyle = "rgba(255, 255, 255, 0.85)";
    context.fillRect(x - width * { left: 0, center: 0.5, right: 1 }[align] - 2, y - size, width + 4, size + 3);
  }
  context.fillStyle = colour;
  context.fillText(text, x, y);
  return width;
}

/** Strokes lines, each a flat list of x and y. */
export function stroke(context, colour, width, ...lines) {
  context.beginPath();
  for (const line of lines) {
    context.moveTo(line[0], line[1]);
    for (let place = 2; place < line.length; place += 2) context.lineTo(line[place], line[place + 1]);
  }
  Object.assign(context, { strokeStyle: colour, lineWidth: width });
  context.stroke();
}

/** The least of 1, 2, 5, 10, 20... that is no smaller. */
export function roundUp(value) {
  const power = 10 ** Math.floor(Math.log10(value));
  return [1, 2, 5, 10].find((factor) => factor * power >= value) * power;
}
