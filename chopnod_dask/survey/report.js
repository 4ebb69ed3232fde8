// Sorts, filters and pages the rows. Those past the first page wait in a template, where they cost no layout.
const table = document.querySelector("#fields"), body = table.tBodies[0];
const search = document.querySelector("#search"), kind = document.querySelector("#kind");
const pageSize = Number(table.dataset.page);
const rows = [...body.rows, ...document.querySelector("#more").content.children];
const texts = new Map();
let matching = rows, first = 0;

function show() {
  const page = matching.slice(first, first + pageSize);
  body.replaceChildren(...page);
  for (const pager of document.querySelectorAll(".pager")) {
    pager.querySelector("span").textContent =
      page.length ? `${first + 1}–${first + page.length} of ${matching.length}` : "No field matches";
    const [back, on] = pager.querySelectorAll("button");
    back.disabled = first === 0;
    on.disabled = first + pageSize >= matching.length;
  }
}

function filter() {
  const words = search.value.toLowerCase().split(/\s+/).filter(Boolean);
  const text = row => texts.get(row) ?? texts.set(row, row.textContent.toLowerCase()).get(row);
  matching = rows.filter(
    row => (!kind.value || row.classList.contains(kind.value)) && words.every(word => text(row).includes(word)));
  first = 0;
  show();
}

function sortBy(heading) {
  const sign = heading.ariaSort === "ascending" ? -1 : 1, numeric = heading.classList.contains("number");
  for (const other of table.tHead.rows[0].cells) other.ariaSort = null;
  heading.ariaSort = sign > 0 ? "ascending" : "descending";
  const keys = new Map(rows.map(row => {
    const cell = row.cells[heading.cellIndex];
    return [row, cell.dataset.key ?? cell.textContent.trim()];
  }));
  const compare = numeric ? (a, b) => a - b : new Intl.Collator(undefined, {numeric: true}).compare;
  // Empty cells come last in either direction.
  rows.sort((a, b) => !keys.get(a) - !keys.get(b) || sign * compare(keys.get(a), keys.get(b)));
  filter();
}

search.oninput = kind.onchange = filter;
for (const button of table.tHead.querySelectorAll("button")) button.onclick = () => sortBy(button.parentNode);
for (const button of document.querySelectorAll("[data-kind]")) button.onclick = () => {
  [kind.value, search.value] = [button.dataset.kind, ""];
  filter();
  search.scrollIntoView();
};
for (const button of document.querySelectorAll("[data-step]")) button.onclick = () => {
  first += pageSize * button.dataset.step;
  show();
  search.scrollIntoView();
};
document.body.classList.add("live");
filter();
