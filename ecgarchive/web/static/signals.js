// The samples and labels around the view, fetched ahead so that panning is smooth.

import { get } from "./api.js";

export class Signals {
  /** Null until something has arrived. */
  loaded = null;
  #busy = false;
  #wanted = null;

  constructor(record, limits) {
    this.record = record;
    const rate = record.channels.reduce((sum, channel) => sum + channel.rate, 0);
    this.longest = Math.min(limits.max_seconds, limits.max_samples / rate) * 0.99;
  }

  covers(start, stop, source) {
    const { loaded } = this;
    const [first, last] = [Math.max(start, 0), Math.min(stop, this.record.duration)];
    return loaded?.source === source && loaded.start <= first + 1e-5 && loaded.stop >= last - 1e-5;
  }

  /** One request at a time; the wishes that come meanwhile give way to the latest. */
  async fetch(start, span, source, arrived) {
    this.#wanted = { start, span, source };
    if (this.#busy) return;
    this.#busy = true;
    try {
      while (this.#wanted) {
        const wanted = this.#wanted;
        this.#wanted = null;
        const margin = Math.min(wanted.span, (this.longest - wanted.span) / 2);
        const around = (reach) => [wanted.start - reach, wanted.start + wanted.span + reach];
        if (this.covers(...around(margin / 3), wanted.source)) continue;
        this.loaded = await this.#load(...around(margin), wanted.source);
        arrived();
      }
    } finally {
      this.#busy = false;
    }
  }

  async #load(start, stop, source) {
    const range = { record: this.record.id, start: Math.max(start, 0).toFixed(6), stop: stop.toFixed(6) };
    const [window, labels] = await Promise.all([
      get("window", range),
      source ? get("labels", { ...range, source }) : { labels: [], damaged: false },
    ]);
    const channels = window.channels.map((samples, place) => ({
      ...this.record.channels[place],
      place,
      first: samples.first,
      damaged: samples.damaged,
      values: physicalValues(samples),
    }));
    return { ...window, channels, source, labels: labels.labels, labelsDamaged: labels.damaged };
  }
}

function physicalValues({ digital, calibrations }) {
  const values = new Float64Array(digital.length);
  calibrations.forEach(({ first, gain, baseline }, place) => {
    const stop = calibrations[place + 1]?.first ?? digital.length;
    for (let at = first; at < stop; at++) values[at] = digital[at] === null ? NaN : (digital[at] - baseline) / gain;
  });
  return values;
}

/** The first index and the stop of a channel's loaded samples between two times. */
export function indicesBetween(channel, start, stop) {
  const [first, last] = [Math.ceil(start * channel.rate - 1e-6), Math.floor(stop * channel.rate + 1e-6) + 1];
  return [first, last].map((index) => Math.max(0, Math.min(index - channel.first, channel.values.length)));
}
