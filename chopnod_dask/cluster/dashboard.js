// Names and reasons come from users' files, so they are only ever appended as text nodes.
"use strict";

const MOST_CARDS = 200;
const runs = document.getElementById("runs"), notice = document.getElementById("notice");
let latest = [];

function build(node, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.append(...children.filter(Boolean));
  return node;
}

const element = (tag, attributes, ...children) => build(document.createElement(tag), attributes, children);
const shape = (tag, attributes, ...children) =>
  build(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

function duration(seconds) {
  const whole = Math.round(seconds), minutes = Math.floor(whole / 60);
  if (minutes >= 60) return `${Math.floor(minutes / 60)} h ${minutes % 60} min`;
  return minutes ? `${minutes} min ${whole % 60} s` : `${whole} s`;
}

// The misfit against the iteration, on a logarithmic axis.
function curve(field) {
  const points = (field.curve || []).filter(([, misfit]) => misfit > 0);
  if (points.length < 2) return "";
  const misfits = points.map(([, misfit]) => misfit);
  const low = Math.min(...misfits), high = Math.max(...misfits);
  const last = Math.max(field.total, points.at(-1)[0]);
  const y = (misfit) => 18 + 52 * Math.log(high / misfit) / (Math.log(high / low) || 1);
  const line = points.map(([iteration, misfit]) => `${50 + 166 * iteration / last},${y(misfit)}`);
  const label = (x, y, anchor, text) => shape("text", { x, y, "text-anchor": anchor }, text);
  return shape(
    "svg", { viewBox: "0 0 220 88", role: "img", "aria-label": "misfit at each iteration" },
    shape("path", { d: "M49 16V73H217" }),
    shape("polyline", { points: line.join(" ") }),
    label(0, 9, "start", "misfit, data less model (log scale)"),
    label(45, 23, "end", high.toPrecision(3)),
    label(45, 73, "end", low.toPrecision(3)),
    label(49, 85, "start", "0"),
    label(133, 85, "middle", "iteration"),
    label(217, 85, "end", String(last)),
  );
}

function card(field) {
  const warnings = field.warnings || [];
  const steps = field.total ? `iteration ${field.done} of ${field.total}` : "preparing";
  const state = field.state === "running" ? steps : warnings.length ? "⚠ done, with warnings" : "done";
  return element(
    "div", { class: `card ${warnings.length ? "warned" : field.state}`, "data-key": field.field },
    element("b", {}, field.field),
    element("small", {}, state),
    curve(field),
    ...warnings.map((warning) => element("small", { class: "warning" }, warning)),
  );
}

function cause({ cause, advice, note, count, fields }) {
  return element(
    "div", { class: "card failed", "data-key": cause },
    element("b", {}, `${cause}: ${count} failed`),
    element("div", {}, fields.join(", ") + (count > fields.length ? ", …" : "")),
    element("div", {}, advice),
    element("small", {}, count > 1 ? `For example, ${note}` : note),
  );
}

function state({ ending, stage, spent, left }, connected) {
  if (ending?.stopped) return ["stopped", `Stopped after ${duration(spent)}: ${ending.stopped}`];
  if (ending) return ["finished", `Finished in ${duration(spent)}`];
  if (!connected) return ["stopped", `No news since ${duration(spent)} into the run; it may have been killed`];
  if (stage) return ["running", `Running for ${duration(spent)}, and now ${stage}`];
  const rest = left === null ? "" : left < 1 ? ", with little left" : `, about ${duration(left)} left`;
  return ["running", `Running for ${duration(spent)}${rest}`];
}

function section(run, connected) {
  const { done = 0, failed = 0, pending = 0, warned = 0 } = run.counts;
  const [kind, words] = state(run, connected);
  const bar = element("div", { class: "bar", "data-key": "bar" });
  for (const [name, count] of Object.entries({ done: done - warned, warned, failed, pending })) {
    bar.append(element("span", { class: name, style: `flex-grow: ${count}` }));
  }
  const groups = {
    Failures: run.causes.slice(0, MOST_CARDS).map(cause),
    Running: run.running.slice(0, MOST_CARDS).map(card),
    "Latest done": run.done.map(card),
  };
  const tally = `${done} done, ${failed} failed, ${pending} pending` + (warned ? `; ${warned} with warnings` : "");
  return element(
    "section", { "data-key": run.id },
    element("h2", { "data-key": "title" }, run.title),
    element("div", { class: `state ${kind}`, "data-key": "state" }, words),
    element("div", { class: "counts", "data-key": "counts" }, tally),
    bar,
    run.ending?.report &&
      element("div", { class: "report", "data-key": "report" }, "Report: ", element("code", {}, run.ending.report)),
    ...Object.entries(groups).map(([heading, cards]) => cards.length && element(
      "div", { "data-key": heading },
      element("h3", {}, heading),
      element("div", { class: heading === "Failures" ? "causes" : "cards" }, ...cards),
    )),
  );
}

// Makes `old` like `fresh` but touches only what differs, since a selection goes with its nodes.
function update(old, fresh) {
  if (old.nodeType === Node.TEXT_NODE) {
    if (old.data !== fresh.data) old.data = fresh.data;
    return;
  }
  for (const { name, value } of fresh.attributes) old.setAttribute(name, value);
  const key = (node, index) => node.dataset?.key ?? `${node.nodeName} ${index}`;
  const unused = new Map([...old.childNodes].map((node, index) => [key(node, index), node]));
  const pairs = [...fresh.childNodes].map((node, index) => {
    const match = unused.get(key(node, index));
    unused.delete(key(node, index));
    return [match, node];
  });
  const selection = getSelection();
  for (const node of unused.values()) {
    if (selection.isCollapsed || !selection.containsNode(node, true)) node.remove();
  }
  const outdated = new Set(unused.values());
  let place = old.firstChild;
  for (const [match, node] of pairs) {
    while (outdated.has(place)) place = place.nextSibling;
    if (match) update(match, node);
    if (match === place) place = place.nextSibling;
    else old.insertBefore(match ?? node, place);
  }
}

const news = new EventSource("chopnod.events");

function show() {
  const connected = news.readyState === EventSource.OPEN;
  update(runs, element("main", {}, ...latest.map((run) => section(run, connected))));
  notice.textContent = latest.length ? "" : connected ? "No run has started yet." : "The scheduler does not answer.";
}

news.onmessage = (message) => {
  latest = JSON.parse(message.data).runs;
  show();
};
news.onerror = show;
// What was kept only for being selected goes once it no longer is.
document.onselectionchange = () => getSelection().isCollapsed && latest.length && show();
