// The view, as the address holds it. Browsers send no fragment to a server, so it reaches no proxy's log.

export const SPEEDS = [2.5, 5, 12.5, 25, 50, 100, 200];
export const GAINS = [1.25, 2.5, 5, 10, 20, 40];
export const DEFAULTS = { record: "", t: 0, speed: 25, gain: 10, layout: "", source: "", kind: "", mark: null, calipers: null };

/** Millimetres of trace across the paper. It is the same on every screen, and so is what an address shows. */
export const TRACE_WIDTH = 250;

export const spanOf = (view) => TRACE_WIDTH / view.speed;

export function readAddress() {
  const given = new URLSearchParams(location.hash.slice(1));
  const numbers = (name, count) => {
    const values = given.get(name)?.split("_").map(Number);
    return values?.length === count && values.every(Number.isFinite) ? values : null;
  };
  const among = (name, choices) => choices.find((choice) => choice === Number(given.get(name))) ?? DEFAULTS[name];
  return {
    ...Object.fromEntries(["record", "layout", "source", "kind"].map((name) => [name, given.get(name) ?? ""])),
    t: numbers("t", 1)?.[0] ?? 0,
    speed: among("speed", SPEEDS),
    gain: among("gain", GAINS),
    mark: numbers("mark", 2),
    calipers: numbers("calipers", 5),
  };
}

export function addressOf(view) {
  const text = (value) => (typeof value === "string" ? value : [value].flat().map((each) => +each.toFixed(6)).join("_"));
  const changed = Object.entries(view).filter(([name, value]) => value !== DEFAULTS[name]);
  return `#${new URLSearchParams(changed.map(([name, value]) => [name, text(value)]))}`;
}
