// One field at full size: its pictures with their scales, its throw and its sources.
// Names come from users' files, so they are only ever appended as text nodes.
"use strict";

const viewer = (() => {
  const dialog = document.querySelector("dialog");
  const TITLES = {data: "Data", restored: "RESTORED", sky: "Sky", residual: "Residual", background: "BACKGROUND"};
  const FLAGS = Object.entries(JSON.parse(dialog.dataset.flags));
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

  const isLimit = source => source.upper_limit !== undefined;
  const withUnit = source => `${flux(source)} ${source.flux === undefined ? "" : source.flux_unit ?? ""}`.trim();

  function radius({radius, radius_arcsec: arcsec}) {
    return arcsec ? `${short(arcsec)}″` : radius ? `${short(radius)} px` : "";
  }

  // The meaning of each flag that is set, and then the codes of the sky's doubts.
  function flags({flag, doubts}) {
    const words = FLAGS.filter(([bit]) => flag & bit).map(([, meaning]) => meaning).join("; ");
    return doubts ? `${words} (${doubts})` : words;
  }

  // What is drawn on a picture, in sizes that stay the same on the screen at any zoom.
  function marks(panel, {sources = [], places = []}) {
    const [width, height] = panel.size, unit = Math.max(width, height) / 300 / ZOOMS[zoom];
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
    const circles = panel.on_grid ? sources.map(source => {
      if (source.x === undefined) return "";
      const [x, y] = at(source.x, source.y), r = Math.max((source.radius ?? 0) / panel.step, 3 * unit);
      // A triangle that points down is the usual sign of an upper limit.
      const outline = isLimit(source)
        ? shape("path", {class: "mark", d: `M${x - r} ${y - 0.6 * r}h${2 * r}L${x} ${y + 1.1 * r}z`})
        : shape("circle", {class: "mark", cx: x, cy: y, r});
      const kind = isLimit(source) ? "limit" : source.flag ? "flagged" : "";
      return shape(
        "g", {class: `source ${kind}`, "data-source": source.number},
        shape("title", {}, `${source.name}: ${withUnit(source)} ${flags(source)}`),
        outline,
        shape("text", {x: x + 0.8 * r, y: y - 0.8 * r, "font-size": 11 * unit}, String(source.number)),
      );
    }) : [];
    const boxes = panel.name === "data" ? places.map(place => {
      const [x, y] = at(...place);
      return shape("rect", {class: "mark place", x: x - ring, y: y - ring, width: 2 * ring, height: 2 * ring});
    }) : [];
    return shape("g", {}, ...drawn, ...circles, ...boxes);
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
    const notes = [field.frames > 1 && !["sky", "restored"].includes(panel.name) && `frame ${panel.frame ?? 1}`,
                   field.unit, panel.step > 1 && `binned by ${panel.step}`];
    return element(
      "figure", {"data-panel": panel.name, style: `--aspect: ${width / height}`},
      element("figcaption", {}, element("b", {}, TITLES[panel.name]), notes.filter(Boolean).map(note => `, ${note}`).join("")),
      shape("svg", {viewBox, onclick, role: "img", "aria-label": TITLES[panel.name]}, image, marks(panel, field)),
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

  const cells = (tag, ...contents) => contents.map(content => element(tag, {}, content));

  // Pointing at a source's lines thickens its marks.
  function linesOf(source, ...lines) {
    const highlight = on => () => {
      for (const mark of dialog.querySelectorAll(`g[data-source="${source.number}"]`)) mark.classList.toggle("chosen", on);
    };
    const place = source.x === undefined ? "" : `at x, y = ${source.x.toFixed(1)}, ${source.y.toFixed(1)}`;
    const title = element("th", {colspan: 4}, `${source.number}. ${source.name} `, element("small", {}, place));
    return element("tbody", {onmouseenter: highlight(true), onmouseleave: highlight(false)}, element("tr", {}, title), ...lines);
  }

  // Each band has a line and not a column, so that the table is narrow however many there are.
  function sourceTable(row, bands) {
    const {sources, unlisted} = detailsOf(row);
    if (!sources) return [];
    if (!sources.length) return [element("h3", {}, "Sources"), "None is significant."];
    const line = (source, band) => {
      const same = detailsOf(band).sources?.find(other => other.name === source.name);
      if (!same) return [];
      const own = element("tr", {class: "band", title: band.dataset.field, ...band === row && {"aria-current": "true"}},
        ...cells("td", bandName(band, bands), withUnit(same), radius(same), String(same.flag ?? "")));
      return [own, flags(same) && element("tr", {class: "flags"}, element("td", {}), element("td", {colspan: 3}, flags(same)))];
    };
    const table = element(
      "table", {id: "sources"}, element("thead", {}, element("tr", {}, ...cells("th", "Band", "Flux", "Radius", "Flag"))),
      ...sources.map(source => linesOf(source, ...bands.flatMap(band => line(source, band)))));
    return [
      element("h3", {}, bands.length > 1 ? "Sources, in every band" : "Sources"), table,
      element("small", {}, unlisted ? `And ${unlisted} fainter. ` : "",
              "A ring is the aperture of a detection, yellow if it is flagged. A triangle marks an upper limit. ",
              element("a", {href: dialog.dataset.catalogue}, "The catalogue"), " has every row."),
    ];
  }

  // Fields are told by their bands, unless two have the same.
  function bandName(row, bands) {
    const {band, field} = row.dataset;
    if (!band) return field;
    return bands.some(other => other !== row && other.dataset.band === band) ? `${band} (${field})` : band;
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
      bandName(band, bands)));
    const chi2 = row.querySelector(".chi2").textContent;
    const hasBeams = field.panels.some(panel => panel.beams?.length);
    document.querySelector("#facts").replaceChildren(...[
      copy("why"),
      chi2 && element("small", {id: "chi2"}, `reduced χ² ${chi2}`),
      row.querySelector("[data-code=large-object]") && !field.panels.some(panel => panel.name === "background") &&
        element("small", {}, "For a picture of BACKGROUND, add --redo-older to the survey's command."),
      field.places?.length > 0 && element("small", {}, "A red square marks the place that the message names."),
      row.querySelector(".throw").textContent && [element("h3", {}, "Throw"), copy("throw")],
      hasBeams && element("small", {}, "Dashed rings mark where it puts the brightest source's negative beams. The data should be dark there, and the other pictures show nothing."),
      bands.length > 1 && [element("h3", {}, "Bands"), ...buttons],
      sourceTable(row, bands),
      row.querySelector(".run").textContent && [element("h3", {}, "Run"), copy("run")],
      element("p", {}, element("small", {}, "Click a picture to zoom. The arrow keys go to the next field.")),
    ].flat().filter(Boolean));
    if (!dialog.open) dialog.showModal();
  }

  document.querySelector("#marks").onchange = event => dialog.classList.toggle("bare", !event.target.checked);
  return {dialog, show};
})();
