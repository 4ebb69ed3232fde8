// Names and reasons come from users' files, so they are only ever appended as text nodes.
"use strict";

const MOST_CARDS = 200;

function element(tag, className, ...children) {
  const node = document.createElement(tag);
  node.className = className;
  node.append(...children);
  return node;
}

function shape(tag, attributes, ...children) {
  const node = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.append(...children);
  return node;
}

// The residual against the iteration, on a logarithmic axis.
function curve(field) {
  const points = (field.curve || []).filter(([, residual]) => residual > 0);
  if (points.length < 2) return "";
  const residuals = points.map(([, residual]) => residual);
  const low = Math.min(...residuals), high = Math.max(...residuals);
  const last = Math.max(field.total, points.at(-1)[0]);
  const y = (residual) => 6 + 56 * Math.log(high / residual) / (Math.log(high / low) || 1);
  const line = points.map(([iteration, residual]) => `${48 + 168 * iteration / last},${y(residual)}`);
  return shape(
    "svg", { viewBox: "0 0 220 68", role: "img", "aria-label": "residual at each iteration" },
    shape("polyline", { points: line.join(" ") }),
    shape("text", { x: 0, y: 10 }, high.toPrecision(3)),
    shape("text", { x: 0, y: 65 }, low.toPrecision(3)),
  );
}

function card(field) {
  const steps = field.total ? `iteration ${field.done} of ${field.total}` : "";
  const note = field.note || steps || (field.state === "running" ? "preparing" : "");
  return element("div", `card ${field.state}`, element("b", "", field.field), element("small", "", note), curve(field));
}

function section(run) {
  const { done = 0, failed = 0, pending = 0 } = run.counts;
  const bar = element("div", "bar");
  for (const [state, count] of Object.entries({ done, failed, pending })) {
    bar.appendChild(element("span", state)).style.flexGrow = count;
  }
  const groups = [["Running", run.running], ["Latest failures", run.failed], ["Latest done", run.done]];
  return element(
    "section", "",
    element("h2", "", run.title),
    element("div", "counts", `${done} done, ${failed} failed, ${pending} pending`),
    bar,
    ...groups.filter(([, fields]) => fields.length).flatMap(([heading, fields]) => [
      element("h3", "", heading),
      element("div", "cards", ...fields.slice(0, MOST_CARDS).map(card)),
    ]),
  );
}

async function refresh() {
  const notice = document.getElementById("notice");
  try {
    const { runs } = await (await fetch("chopnod.json")).json();
    document.getElementById("runs").replaceChildren(...runs.map(section));
    notice.textContent = runs.length ? "" : "No run has started yet.";
  } catch {
    notice.textContent = "The scheduler does not answer; the run has probably ended.";
  }
  setTimeout(refresh, 1000);
}

refresh();
