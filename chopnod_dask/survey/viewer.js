// One field at full size: its pictures with their scales, its throw and its sources.
// Names come from users' files, so they are only ever appended as text nodes.
"use strict";

const viewer = (() => {
  const dialog = document.querySelector("dialog");
  const TITLES = {data: "Data", restored: "RESTORED, for photometry", sky: "Sky", residual: "Residual"};
  const ZOOMS = [1, 3, 8];
  let details, zoom = 0, centre = [0.5, 0.5];
  const detailsOf = row => (details ??= JSON.parse(document.querySelector("#details").textContent))[row.dataset.number];

  function build(node, attributes, children) {
    for (const [name, value] of Object.entries(attributes)) {
      name.startsWith("on") ? node[name] = value : node.setAttribute(name, value);
    }
    node.append(...children.filter(Boolean));
    return node;
  }
  const element = (tag, attributes, ...children) => build(document.createElement(tag), attributes, children);
  const shape = (tag, attributes, ...children) =>
    build(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

  function short(value, digits = 3) {
    const rounded = Number(value.toPrecision(digits)), size = Math.abs(rounded);
    return (size && (size < 1e-3 || size >= 1e6) ? rounded.toExponential() : String(rounded)).replace(/^-/, "−");
  }

  // With the digits that its error warrants.
  function flux({flux, flux_error: error, upper_limit: limit}) {
    if (limit !== undefined) return `< ${short(limit, 2)}`;
    if (flux === undefined) return "off the data";
    if (!error) return short(flux);
    const order = value => Math.floor(Math.log10(Math.abs(value) || error)), decimals = 1 - order(error);
    if (decimals > 0 && decimals < 6) return `${flux.toFixed(decimals).replace("-", "−")} ± ${error.toFixed(decimals)}`;
    return `${short(flux, Math.min(Math.max(order(flux) + decimals + 1, 1), 6))} ± ${short(error, 2)}`;
  }

  // What is drawn on a picture, in sizes that stay the same on the screen at any zoom.
  function marks(panel, sources, withFluxes) {
    const [width, height] = panel.size, unit = Math.max(width, height) / 400 / ZOOMS[zoom];
    const at = (x, y) => [(x + 0.5) / panel.step, height - (y + 0.5) / panel.step];
    const beams = (panel.beams ?? []).map(([x, y, weight]) => [...at(x, y), weight]);
    const ring = 9 * unit * Math.sqrt(ZOOMS[zoom]);
    const drawn = beams.slice(1).flatMap(([x, y, weight]) => {
      const [x0, y0] = beams[0], gap = Math.min(ring / Math.hypot(x - x0, y - y0), 0.5);
      const [dx, dy] = [gap * (x - x0), gap * (y - y0)];
      return [
        shape("circle", {class: `mark throw ${weight < 0 ? "negative" : ""}`, cx: x, cy: y, r: ring}),
        weight < 0 && shape("path", {class: "mark throw", d: `M${x0 + dx} ${y0 + dy}L${x - dx} ${y - dy}`, opacity: 0.6}),
      ];
    });
    const circles = panel.on_grid ? sources.map((source, index) => {
      if (source.x === undefined) return "";
      const [x, y] = at(source.x, source.y), r = Math.max((source.radius ?? 0) / panel.step, 3 * unit);
      const words = `${index + 1}: ${flux(source)}` + (source.flag ? `, flag ${source.flag}` : "");
      const left = x > 0.6 * width;
      // A flux is written only where it covers no other source's number.
      const covers = other => {
        const [u, v] = at(other.x, other.y), along = (u - x) * (left ? -1 : 1);
        return other !== source && Math.abs(v - y) < 12 * unit && along >= 0 && along < 7 * unit * words.length;
      };
      const told = withFluxes && !sources.some(covers);
      const place = {x: x + (left ? -r : r) * 0.8, y: y - r * 0.8, "text-anchor": left ? "end" : "start"};
      return shape(
        "g", {class: `source ${source.flag ? "flagged" : ""}`, "data-source": index},
        shape("circle", {class: "mark", cx: x, cy: y, r}, shape("title", {}, `${words} ${source.name ?? ""}`)),
        shape("text", {...place, "font-size": 11 * unit}, told ? words : String(index + 1)),
      );
    }) : [];
    return shape("g", {}, ...drawn, ...circles);
  }

  // A click zooms every picture in on its place, and at last out again.
  function figure(panel, field, sheet, redraw) {
    const [width, height] = panel.size, part = 1 / ZOOMS[zoom];
    const [left, top] = centre.map(place => Math.min(Math.max(place - part / 2, 0), 1 - part));
    const onclick = event => {
      const box = event.currentTarget.getBoundingClientRect();
      centre = [left + part * (event.clientX - box.left) / box.width, top + part * (event.clientY - box.top) / box.height];
      zoom = (zoom + 1) % ZOOMS.length;
      redraw();
    };
    const viewBox = [left * width, top * height, part * width, part * height].join(" ");
    const image = shape("image", {href: sheet.src, x: -panel.left, width: sheet.width, height: sheet.height});
    // Fluxes are written on the picture on which they were measured.
    const drawn = marks(panel, field.sources ?? [], panel === field.panels.find(each => ["restored", "sky"].includes(each.name)));
    const notes = [panel.name !== "sky" && panel.name !== "restored" && "first frame", field.unit,
                   panel.step > 1 && `binned by ${panel.step}`];
    return element(
      "figure", {"data-panel": panel.name},
      element("figcaption", {}, element("b", {}, TITLES[panel.name]), notes.filter(Boolean).map(note => `, ${note}`).join("")),
      shape("svg", {viewBox, onclick, role: "img", "aria-label": TITLES[panel.name]}, image, drawn),
      element("div", {class: "scale", style: `background: linear-gradient(to right, ${panel.colours})`}),
      element("div", {class: "ticks"}, ...panel.ticks.map(tick => element("span", {}, short(tick, 2)))),
    );
  }

  function showPictures(row, field) {
    const panels = document.querySelector("#panels"), sheet = new Image();
    const small = reason => panels.replaceChildren(element(
      "figure", {}, ...[...row.querySelectorAll("img")].map(image => image.cloneNode()), element("p", {}, reason)));
    const draw = () => panels.replaceChildren(...field.panels.map(panel => figure(panel, field, sheet, draw)));
    const current = () => dialog.dataset.number === row.dataset.number;
    panels.replaceChildren();
    if (!field.sheet) {
      return small(row.matches(".failed, .pending") ? "There is no picture." : "For large pictures, add --redo-older to the survey's command.");
    }
    const inside = document.querySelector(`#sheet${row.dataset.number}`)?.dataset.jpeg;
    sheet.onload = () => current() && draw();
    sheet.onerror = () => current() && small(
      "This file holds the large pictures of the most doubtful fields only. For the others, open it in the survey's folder.");
    sheet.src = inside ? `data:image/jpeg;base64,${inside}` : field.sheet;
  }

  function grid(titles, lines) {
    const cells = (tag, words) => words.map((word, index) => element(tag, {class: index ? "number" : ""}, word));
    const highlight = (index, on) => () => {
      for (const mark of dialog.querySelectorAll(`[data-source="${index}"]`)) mark.classList.toggle("chosen", on);
    };
    return element("div", {class: "wide"}, element(
      "table", {}, element("tr", {}, ...cells("th", titles)),
      ...lines.map((words, index) =>
        element("tr", {onmouseenter: highlight(index, true), onmouseleave: highlight(index, false)}, ...cells("td", words))),
    ));
  }

  function sourceTables(field, bands) {
    const {sources, unlisted} = field, heading = element("h3", {}, "Sources");
    if (!sources) return [];
    if (!sources.length) return [heading, "None is significant."];
    const inUnit = unit => unit ? ` (${unit})` : "";
    const lines = sources.map((source, index) => [
      String(index + 1), `${source.x?.toFixed(1)}, ${source.y?.toFixed(1)}`, flux(source), String(source.flag ?? "")]);
    const parts = [
      heading,
      Object.assign(grid(["", "x, y", `Flux${inUnit(sources[0].unit)}`, "Flag"], lines), {id: "sources"}),
      element("small", {}, unlisted ? `And ${unlisted} fainter. ` : "", `Flag: ${dialog.dataset.flags}. `,
              element("a", {href: dialog.dataset.catalogue}, "The catalogue"), " has every row."),
    ];
    const others = bands.filter(row => detailsOf(row).sources?.length);
    if (others.length < 2 || !sources[0].name) return parts;
    const inBand = (source, row) => {
      const same = detailsOf(row).sources.find(other => other.name === source.name);
      return same ? flux(same) : "";
    };
    const titles = others.map(row => (row.dataset.band || row.dataset.field) + inUnit(detailsOf(row).sources[0].unit));
    const fluxes = sources.map((source, index) => [String(index + 1), ...others.map(row => inBand(source, row))]);
    return [...parts, element("h3", {}, "The same sources in every band"), Object.assign(grid(["", ...titles], fluxes), {id: "bands"})];
  }

  function show(row, bands, choose) {
    const field = detailsOf(row), copy = name => element("div", {class: `${name} ${row.classList[0]}`},
      ...row.querySelector(`.${name}`).cloneNode(true).childNodes);
    if (dialog.dataset.number !== row.dataset.number) zoom = 0;
    dialog.dataset.number = row.dataset.number;
    document.querySelector("#title").textContent = row.dataset.field;
    showPictures(row, field);
    const buttons = bands.map(band => element(
      "button", {onclick: () => choose(band), title: band.dataset.field, ...band === row && {"aria-current": "true"}},
      band.dataset.band || band.dataset.field));
    const hasBeams = field.panels.some(panel => panel.beams?.length);
    document.querySelector("#facts").replaceChildren(...[
      copy("why"),
      row.querySelector(".throw").textContent && [element("h3", {}, "Throw"), copy("throw")],
      hasBeams && element("small", {}, "Dashed rings mark where it puts the brightest source's negative beams. The data should be dark there, and the other pictures show nothing."),
      bands.length > 1 && [element("h3", {}, `Bands of ${row.querySelector(".object").textContent.replace(`, ${row.dataset.band}`, "")}`), ...buttons],
      sourceTables(field, bands),
      row.querySelector(".run").textContent && [element("h3", {}, "Run"), copy("run")],
      element("p", {}, element("small", {}, "Click a picture to zoom. The arrow keys go to the next field.")),
    ].flat().filter(Boolean));
    if (!dialog.open) dialog.showModal();
  }

  document.querySelector("#marks").onchange = event => dialog.classList.toggle("bare", !event.target.checked);
  return {dialog, show};
})();
