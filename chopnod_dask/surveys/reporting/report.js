// Sorts, filters and pages the rows. Those past the first page wait in a template, where they cost no layout.
// What the user has chosen is kept in the address, so that it outlives a reload and can be sent as a link.
const table = document.querySelector("#fields"), body = table.tBodies[0], headings = [...table.tHead.rows[0].cells];
const [search, kind, together] = ["#search", "#kind", "#together"].map(name => document.querySelector(name));
const pageSize = Number(table.dataset.page);
const rows = [...body.rows, ...document.querySelector("#more").content.children];
const texts = new Map();
let matching = rows, state = new URLSearchParams(), lastViewed;

const inOrder = new Intl.Collator(undefined, {numeric: true}).compare;
const wavelength = row => Number(row.dataset.wavelength) || Number.MAX_VALUE;
const label = row => `${row.dataset.band} ${row.dataset.field}`;
const groups = new Map(rows.map(row => [row.dataset.group, []]));
for (const row of [...rows].sort((a, b) => wavelength(a) - wavelength(b) || inOrder(label(a), label(b)))) {
  groups.get(row.dataset.group).push(row);
}
const bandsOf = row => groups.get(row.dataset.group);
const named = name => rows.find(row => row.dataset.field === name);

function filtered() {
  const words = search.value.toLowerCase().split(/\s+/).filter(Boolean);
  const text = row => texts.get(row) ?? texts.set(row, row.textContent.toLowerCase()).get(row);
  return rows.filter(
    row => (!kind.value || row.classList.contains(kind.value)) && words.every(word => text(row).includes(word)));
}

function sorted(chosen) {
  const heading = headings.find(each => each.textContent === (state.get("sort") ?? "Doubt"));
  const sign = state.has("reversed") ? -1 : 1;
  for (const each of headings) each.ariaSort = each !== heading ? null : sign > 0 ? "ascending" : "descending";
  if (!heading) return chosen;
  const keys = new Map(chosen.map(row => {
    const cell = row.cells[heading.cellIndex];
    return [row, cell.dataset.key ?? cell.textContent.trim()];
  }));
  const compare = "numeric" in heading.dataset ? (a, b) => a - b : inOrder;
  // Empty cells come last in either direction.
  return chosen.sort((a, b) => !keys.get(a) - !keys.get(b) || sign * compare(keys.get(a), keys.get(b)));
}

// Each object stands where its first field did.
function grouped(chosen) {
  const kept = new Set(chosen);
  return [...new Set(chosen.map(bandsOf))].flat().filter(row => kept.has(row));
}

function show() {
  matching = sorted(filtered());
  if (together.checked) matching = grouped(matching);
  const first = pageSize * Math.max(0, Math.min(Number(state.get("page")) || 0, Math.ceil(matching.length / pageSize) - 1));
  const page = matching.slice(first, first + pageSize);
  page.forEach((row, index) =>
    row.classList.toggle("sibling", together.checked && index > 0 && bandsOf(row) === bandsOf(page[index - 1])));
  if (page.length !== body.rows.length || page.some((row, index) => row !== body.rows[index])) body.replaceChildren(...page);
  for (const pager of document.querySelectorAll(".pager")) {
    pager.querySelector("span").textContent =
      page.length ? `${first + 1}–${first + page.length} of ${matching.length}` : "No field matches";
    const [back, on] = pager.querySelectorAll("button");
    back.disabled = first === 0;
    on.disabled = first + pageSize >= matching.length;
  }
  const chosen = named(state.get("field"));
  if (chosen) viewer.show(chosen, bandsOf(chosen), chooseBand);
  else viewer.dialog.close();
}

// An empty value removes its name. Only opening the viewer adds to the history, so that Back closes it.
function change(values, opening = false) {
  for (const [name, value] of Object.entries(values)) value ? state.set(name, value) : state.delete(name);
  if (opening) history.pushState({opened: true}, "", `#${state}`);
  else history.replaceState(history.state, "", `#${state}`);
  restore();
}

function restore() {
  const viewed = viewer.dialog.open && lastViewed;
  state = new URLSearchParams(location.hash.slice(1));
  [search.value, kind.value] = [state.get("search") ?? "", state.get("kind") ?? ""];
  together.checked = state.has("together");
  lastViewed = placeInList();
  show();
  if (viewed && !viewer.dialog.open) showInList(viewed);
}

// The arrows go on from the field at which the user turned to other bands, which the list may not even show.
const placeInList = () => state.get("from") ?? state.get("field");
const chooseBand = row => change({field: row.dataset.field, from: placeInList()});

function turn(step) {
  const list = matching.filter(row => row.dataset.field === placeInList() || row.dataset.field !== state.get("field"));
  const next = list[list.indexOf(named(placeInList())) + step];
  if (next) change({field: next.dataset.field, from: ""});
}

function closeViewer(event) {
  event.preventDefault();
  if (history.state?.opened) history.back();
  else change({field: "", from: ""});
}

// However the viewer closes, the list shows the field that it had reached.
function showInList(name) {
  const index = matching.indexOf(named(name));
  if (index < 0) return;
  if (!body.contains(matching[index])) change({page: Math.floor(index / pageSize)});
  requestAnimationFrame(() => matching[index]?.scrollIntoView({block: "nearest"}));
}

search.oninput = kind.onchange = together.onchange =
  () => change({search: search.value, kind: kind.value, together: together.checked, page: 0});
for (const button of table.tHead.querySelectorAll("button")) button.onclick =
  () => change({sort: button.textContent, reversed: button.parentNode.ariaSort === "ascending", page: 0});
for (const button of document.querySelectorAll("[data-kind]")) button.onclick = () => {
  change({kind: button.dataset.kind, search: "", page: 0});
  search.scrollIntoView();
};
for (const button of document.querySelectorAll("[data-step]")) button.onclick = () => {
  change({page: Number(state.get("page")) + Number(button.dataset.step)});
  search.scrollIntoView();
};
body.onclick = event => {
  if (!event.target.closest(".picture button, .name a")) return;
  event.preventDefault();
  change({field: event.target.closest("tr").dataset.field}, true);
};
for (const button of document.querySelectorAll("[data-turn]")) button.onclick = () => turn(Number(button.dataset.turn));
document.querySelector("#close").onclick = closeViewer;
onkeydown = event => {
  const step = {ArrowLeft: -1, ArrowRight: 1}[event.key];
  if (!viewer.dialog.open || event.altKey) return;
  if (step) turn(step);
  if (event.key === "Escape") closeViewer(event);
};
// A phone's own gesture closes the dialog without a key.
viewer.dialog.oncancel = () => change({field: "", from: ""});
onhashchange = restore;
// A field that the address names may have its pictures at the end of this file.
addEventListener("DOMContentLoaded", () => viewer.dialog.open && show());
document.body.classList.add("live");
restore();
