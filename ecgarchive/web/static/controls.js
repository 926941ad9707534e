// Mouse, keyboard and toolbar.

import { DEFAULTS, TRACE_WIDTH } from "./address.js";
import { grab } from "./calipers.js";
import { LEAD_IN } from "./layout.js";
import { byId, clamp, reporting, setText } from "./page.js";
import { describeMinute, timeAt } from "./trend.js";

const WHEEL_NOTCH = 60;

export function connectControls(viewer) {
  const measure = (on) => {
    byId("calipers").setAttribute("aria-pressed", on);
    byId("paper").classList.toggle("measuring", on);
    if (!on) viewer.change({ calipers: null });
  };
  const buttons = {
    back: () => viewer.pan(-1),
    forward: () => viewer.pan(1),
    previous: () => viewer.step("previous"),
    next: () => viewer.step("next"),
    calipers: () => measure(!isMeasuring()),
    download: () => viewer.download(),
  };
  for (const [id, action] of Object.entries(buttons)) byId(id).onclick = reporting(action);

  const choices = {
    speed: (value) => viewer.zoomTo(Number(value)),
    gain: (value) => viewer.change({ gain: Number(value) }),
    layout: (layout) => viewer.change(layout === "medians" ? { layout, t: 0 } : { layout }),
    source: (source) => viewer.change({ source, kind: "" }),
    kind: (kind) => viewer.change({ kind }),
    time: (text) => {
      const seconds = text.split(":").reduce((sum, part) => 60 * sum + Number(part), 0);
      setText("message", Number.isFinite(seconds) ? "" : "Give a time as h:mm:ss, or as seconds.");
      byId("paper").focus();
      viewer.change(Number.isFinite(seconds) ? { t: seconds } : {});
    },
  };
  for (const [id, action] of Object.entries(choices)) byId(id).onchange = () => action(byId(id).value);

  const keys = {
    arrowleft: (event) => viewer.pan(event.shiftKey ? -1 : -0.1),
    arrowright: (event) => viewer.pan(event.shiftKey ? 1 : 0.1),
    arrowup: () => viewer.amplify(1),
    arrowdown: () => viewer.amplify(-1),
    pageup: buttons.back,
    pagedown: buttons.forward,
    home: () => viewer.change({ t: 0 }),
    end: () => viewer.change({ t: viewer.record.duration }),
    "+": () => viewer.zoom(1),
    "=": () => viewer.zoom(1),
    "-": () => viewer.zoom(-1),
    0: () => {
      viewer.zoomTo(DEFAULTS.speed);
      viewer.change({ gain: DEFAULTS.gain });
    },
    n: buttons.next,
    p: buttons.previous,
    c: buttons.calipers,
    escape: () => measure(false),
  };
  document.onkeydown = (event) => {
    const action = keys[event.key?.toLowerCase()];
    const elsewhere = event.target.matches("input, select") || event.ctrlKey || event.metaKey || event.altKey;
    if (!action || elsewhere || !viewer.record) return;
    event.preventDefault();
    reporting(action)(event);
  };

  connectPaper(viewer);
  connectTrend(viewer);
  new ResizeObserver(() => viewer.redraw()).observe(byId("frame"));
}

const isMeasuring = () => byId("paper").classList.contains("measuring");

/** `begin` is given the press, and returns what to do with each move. */
function onDrag(canvas, viewer, begin) {
  canvas.onpointerdown = (press) => {
    if (press.button !== 0) return;
    const move = begin(press);
    canvas.setPointerCapture(press.pointerId);
    canvas.addEventListener("pointermove", move);
    canvas.onpointerup = canvas.onpointercancel = () => {
      canvas.removeEventListener("pointermove", move);
      viewer.dragging = false;
      viewer.redraw();
    };
  };
}

function connectPaper(viewer) {
  const [canvas, { paper }] = [byId("paper"), viewer];
  const panBy = (pixels, from) => viewer.change({ t: from + pixels / paper.mm / viewer.view.speed });
  onDrag(canvas, viewer, (press) => {
    viewer.dragging = true;
    const from = viewer.view.t;
    if (!(isMeasuring() || press.shiftKey)) return (event) => panBy(press.clientX - event.clientX, from);
    const follow = grab(paper, viewer.view.calipers, press.offsetX, press.offsetY);
    return (event) => follow && viewer.change({ calipers: follow(event.offsetX, event.offsetY) });
  });

  let turned = 0;
  const onWheel = (event) => {
    const sideways = event.shiftKey || Math.abs(event.deltaX) > Math.abs(event.deltaY);
    const scrolls = canvas.clientHeight > canvas.parentElement.clientHeight + 1;
    if (scrolls && !sideways && !event.ctrlKey) return;
    event.preventDefault();
    if (sideways) return panBy(event.deltaX || event.deltaY, viewer.view.t);
    turned += event.deltaY;
    if (Math.abs(turned) < WHEEL_NOTCH) return;
    viewer.zoom(-Math.sign(turned), clamp((event.offsetX / paper.mm - LEAD_IN) / TRACE_WIDTH, 0, 1));
    turned = 0;
  };
  canvas.addEventListener("wheel", onWheel, { passive: false });
}

function connectTrend(viewer) {
  const canvas = byId("trend");
  const timeOf = (event) => timeAt(canvas, event.offsetX, viewer.record.duration);
  const goTo = (event) => viewer.change({ t: timeOf(event) - viewer.span / 2 });
  onDrag(canvas, viewer, (press) => {
    goTo(press);
    return goTo;
  });
  canvas.onpointermove = (event) => setText("message", describeMinute(viewer.record, viewer.trend, timeOf(event)));
  canvas.onpointerleave = () => setText("message", "");
}
