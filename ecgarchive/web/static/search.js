// The search form and its results, each a link to a view.

import { addressOf } from "./address.js";
import { get } from "./api.js";
import { byId, clockText, elapsedText, element, reporting, setText, showAlarm } from "./page.js";

let latest = 0;

export function startSearch() {
  byId("criterion").onchange = () => {
    const example = byId("criterion").selectedOptions[0].dataset.example;
    Object.assign(byId("value"), { disabled: !example, value: "", placeholder: example ? `e.g. ${example}` : "" });
  };
  byId("search").onsubmit = (event) => {
    event.preventDefault();
    showAlarm("failure", "");
    reporting(search)();
  };
  return search();
}

async function search() {
  const turn = ++latest;
  const [who, criterion] = [byId("who").value, byId("criterion").value];
  const filter = { start: byId("from-date").value, stop: byId("to-date").value };
  byId("results").replaceChildren();
  byId("more").hidden = true;
  setText("found", "");
  // An id may be a patient's, a record's, or both.
  const scopes = [{ patient: who }];
  const named = who ? (await get("records", { record: who })).records[0] : null;
  if (named && named.patient !== who) scopes.unshift({ record: who });
  const [name, item] = criterion ? ["episodes", episodeItem] : ["records", recordItem];
  if (criterion) filter[criterion] = byId("value").value.trim();

  const showPage = async (after) => {
    byId("more").hidden = true;
    const page = await get(name, { ...filter, ...scopes[0], after });
    if (turn !== latest) return;
    byId("results").append(...page[name].map(item));
    if (!page.next && scopes.shift() && scopes.length) return showPage();
    const count = byId("results").children.length;
    const counted = `${count}${page.next ? "+" : ""} ${count === 1 ? name.slice(0, -1) : name}`;
    setText("found", count ? counted : `No ${name} match.${who ? " An id must be given in full." : ""}`);
    Object.assign(byId("more"), { hidden: !page.next, onclick: reporting(() => showPage(page.next)) });
  };
  await showPage();
}

function recordItem(record) {
  const channels = record.leads.length > 3 ? `${record.leads.length} channels` : record.leads.join(", ");
  return item({ record: record.id }, record.id, [
    [record.patient && `Patient ${record.patient}`, record.start && clockText(record.start)],
    [elapsedText(record.duration), channels, record.exact ? "exact" : "lossy"],
  ]);
}

function episodeItem(episode) {
  const instant = ["label", "text"].includes(episode.kind);
  const mark = instant ? [episode.time, episode.time] : [episode.start, episode.stop];
  const length = mark[1] - mark[0];
  const view = { record: episode.record, t: mark[0] - (length < 8 ? (10 - length) / 2 : 2), source: episode.source, mark };
  if (episode.kind === "label") view.kind = episode.label;
  if (episode.kind === "pause") view.kind = "pause";
  const lasting = ["rhythm", "rate"].includes(episode.kind) ? `, for ${length < 60 ? `${length.toFixed(1)} s` : elapsedText(length)}` : "";
  return item(view, `${episode.kind === "label" ? "Label " : ""}${episode.description}${lasting}`, [
    [`Record ${episode.record}`, episode.patient && `Patient ${episode.patient}`],
    [`at ${elapsedText(episode.time)}`, episode.start_time && clockText(episode.start_time)],
    [episode.basis === "detected" ? "from detected beats" : `from imported labels (${episode.source})`],
  ]);
}

function item(view, heading, lines) {
  const link = element("a");
  link.href = addressOf(view);
  link.append(element("b", heading), ...lines.map((parts) => element("span", parts.filter(Boolean).join(" · "), "hint")));
  link.onclick = () => {
    byId("results").querySelector("[aria-current]")?.removeAttribute("aria-current");
    link.setAttribute("aria-current", "true");
  };
  const row = element("li");
  row.append(link);
  return row;
}
