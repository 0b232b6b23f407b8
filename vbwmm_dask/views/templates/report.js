"use strict";

// `report` has the small maps, and for each level its table and each component's class.
const byId = (id) => document.getElementById(id);
const report = JSON.parse(byId("data").textContent);
const [swipe, canvas] = [byId("swipe"), byId("map")];
const [height, width] = report.shape;
report.levels[report.shown].table = byId("table").innerHTML;

const state = { level: report.shown, date: 0, pointed: null, kept: null };
// Names belong to components, so that they outlast a change of level.
const componentNames = [];
const chosenColours = new Map();
let rows = [];
// The classes as they are now joined, and for each value of the small map its group.
let groups = [];
let groupOf = [];

async function inflate(map) {
  const bytes = Uint8Array.from(atob(map.data), (letter) => letter.charCodeAt(0));
  const stream = new Blob([bytes]).stream().pipeThrough(new DecompressionStream("deflate"));
  map.pixels = new Uint8Array(await new Response(stream).arrayBuffer());
}

const isShown = () => state.level === report.shown;
const currentMap = () => report.maps[isShown() ? 0 : 1];
const assignments = () => report.levels[state.level].assignments;
const labelOf = (value) => (isShown() ? value : assignments()[value - 1]);
const componentsOf = (row) => [...assignments().keys()].filter((n) => assignments()[n] === row.label);
const pixelsOn = (date) =>
  currentMap().pixels.subarray(date * width * height, (date + 1) * width * height);
const nameOf = (row) => row.input.value.normalize().trim().replace(/\s+/g, " ");

function sizeOf(someRows, date) {
  const labels = someRows.map((row) => row.label);
  const sizes = currentMap().sizes[date];
  return sizes.reduce((sum, size, value) => sum + size * labels.includes(labelOf(value)), 0);
}

function sizeText(size) {
  const digits = report.unit === "Pixels" || size >= 100 ? 0 : size >= 10 ? 1 : 2;
  return size.toLocaleString("en", { minimumFractionDigits: digits, maximumFractionDigits: digits });
}

function element(tag, properties, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

// The name that most of a class's area has.
function inheritedName(row) {
  const weights = new Map();
  for (const n of componentsOf(row)) {
    const name = componentNames[n] ?? "";
    weights.set(name, (weights.get(name) ?? 0) + (report.maps[1]?.sizes[0][n + 1] ?? 0));
  }
  return [...weights].reduce((best, other) => (other[1] > best[1] ? other : best))[0];
}

function showLevel(isFirst) {
  byId("table").innerHTML = report.levels[state.level].table;
  rows = [...byId("table").querySelectorAll("tr[data-label]")].map((tr) => {
    const picker = element("input", { type: "color", ariaLabel: `Colour of class ${tr.dataset.label}` });
    tr.querySelector("span").replaceWith(picker);
    const row = { tr, picker, input: tr.querySelector(".name"), label: Number(tr.dataset.label) };
    if (isFirst) rename(row);
    else row.input.value = inheritedName(row);
    listenTo(row);
    return row;
  });
  state.pointed = state.kept = null;
  regroup();
}

function rename(row) {
  for (const n of componentsOf(row)) componentNames[n] = nameOf(row);
}

function listenTo(row) {
  const highlight = (changes) => {
    Object.assign(state, changes);
    draw();
  };
  const toggle = (event) =>
    event.target.matches("input") || highlight({ kept: row === state.kept ? null : row });
  row.tr.tabIndex = 0;
  // While a name is typed, the whole map shows what it joins.
  row.tr.onmouseover = (event) => highlight({ pointed: event.target.matches("input") ? null : row });
  row.tr.onmouseleave = () => highlight({ pointed: null });
  row.tr.onclick = toggle;
  row.tr.onkeydown = (event) => event.key === "Enter" && toggle(event);
  row.input.oninput = () => {
    rename(row);
    regroup();
  };
  row.picker.oninput = () => {
    if (nameOf(row)) chosenColours.set(nameOf(row), row.picker.value);
    else row.tr.dataset.colour = row.picker.value;
    regroup();
  };
}

// Rows with one name become one class, which takes its colour as in `relabel`.
function regroup() {
  const byKey = new Map();
  for (const row of rows) {
    const key = nameOf(row) || row.label;
    if (!byKey.has(key)) byKey.set(key, { name: nameOf(row) || `class ${key}`, key, rows: [] });
    row.group = byKey.get(key);
    row.group.rows.push(row);
  }
  groups = [...byKey.values()];
  for (const group of groups) {
    const own = group.rows.map((row) => row.tr.dataset.colour);
    group.colour = chosenColours.get(group.key) ?? own.find((c) => report.typical.includes(c)) ?? own[0];
  }
  for (const row of rows) row.picker.value = row.group.colour;
  groupOf = Array.from({ length: 256 }, (_, value) => rowOf(value)?.group);
  showSizes();
  draw();
}

const rowOf = (value) => rows.find((row) => row.label === labelOf(value));

function draw() {
  const alone = state.pointed ?? state.kept;
  const palette = new Uint8Array(4 * 256);
  groupOf.forEach((group, value) => {
    if (!group || (alone && rowOf(value) !== alone)) return;
    const [red, green, blue] = group.colour.match(/\w\w/g).map((hex) => parseInt(hex, 16));
    palette.set([red, green, blue, 255], 4 * value);
    swipe.classList.toggle("dark-class", 0.3 * red + 0.59 * green + 0.11 * blue < 110);
  });
  swipe.classList.toggle("highlighting", alone !== null);
  for (const row of rows) row.tr.setAttribute("aria-selected", row === state.kept);
  const image = new ImageData(width, height);
  const [target, colours] = [new Uint32Array(image.data.buffer), new Uint32Array(palette.buffer)];
  const pixels = pixelsOn(state.date);
  for (let at = 0; at < pixels.length; at++) target[at] = colours[pixels[at]];
  canvas.getContext("2d").putImageData(image, 0, 0);
}

function heading(group) {
  return element("span", {}, element("i", { style: `background:${group.colour}` }), group.name);
}

function fillTable(id, corner, columns, lines) {
  const head = element("tr", {}, ...[corner, ...columns].map((text) => element("th", {}, text)));
  const body = lines.map(([title, sizes]) =>
    element("tr", {}, element("th", {}, title), ...sizes.map((n) => element("td", {}, sizeText(n)))),
  );
  byId(id).replaceChildren(element("thead", {}, head), element("tbody", {}, ...body));
}

function showSizes() {
  for (const row of rows) row.tr.cells[2].textContent = sizeText(sizeOf([row], state.date));
  const unit = report.unit === "Pixels" ? "pixels" : "ha";
  const named = groups.filter((group) => group.key === group.name);
  byId("named").replaceChildren(
    ...named.map((g) => element("li", {}, heading(g), `: ${sizeText(sizeOf(g.rows, state.date))} ${unit}`)),
  );
  byId("count").textContent = `${groups.length} class${groups.length === 1 ? "" : "es"}`;
  if (!byId("by-date")) return;
  const lines = report.dates.map((text, date) => [text, groups.map((g) => sizeOf(g.rows, date))]);
  fillTable("by-date", "Date", groups.map(heading), lines);
  showChanges();
}

// Each row is scaled to its class's whole area, as the small map may lack pixels.
function showChanges() {
  const [from, to] = [byId("from").selectedIndex, byId("to").selectedIndex];
  const [before, after] = [pixelsOn(from), pixelsOn(to)];
  const indexOf = groupOf.map((group) => (group ? groups.indexOf(group) : groups.length));
  const counts = [...groups, null].map(() => Array(groups.length + 1).fill(0));
  for (let at = 0; at < before.length; at++) counts[indexOf[before[at]]][indexOf[after[at]]]++;
  const lines = groups.map((group, n) => {
    const scale = sizeOf(group.rows, from) / (counts[n].reduce((a, b) => a + b) || 1);
    return [heading(group), counts[n].map((count) => count * scale)];
  });
  fillTable("changes", "From \\ to", [...groups.map(heading), "no data"], lines);
}

function saveLegend() {
  // A spreadsheet would run a cell that starts with one of these signs.
  const quoted = (text) => `"${text.replace(/^(?='*[=+\-@])/, "'").replaceAll('"', '""')}"`;
  const [title, level] = isShown() ? [[], []] : [["level"], [state.level]];
  const lines = rows.map((row) => [row.label, quoted(nameOf(row)), row.group.colour, ...level]);
  const text = [["label", "name", "colour", ...title], ...lines].join("\r\n");
  const file = new Blob([`\ufeff${text}\r\n`], { type: "text/csv" });
  element("a", { href: URL.createObjectURL(file), download: "legend.csv" }).click();
}

// `x` and `y` are shares of the map's width and height, or null when the pointer has left.
function markRowAt(x, y) {
  const at = Math.floor(y * height) * width + Math.floor(x * width);
  const marked = x === null ? undefined : rowOf(pixelsOn(state.date)[at]);
  for (const row of rows) row.tr.classList.toggle("marked", row === marked);
  byId("pointed").replaceChildren(marked ? heading(marked.group) : "");
  if (!marked) return;
  const [box, own] = [byId("table"), marked.tr].map((part) => part.getBoundingClientRect());
  byId("table").scrollTop += Math.min(own.top - box.top - 50, 0) + Math.max(own.bottom - box.bottom, 0);
}

function release() {
  state.kept = null;
  draw();
}

Promise.all(report.maps.map(inflate)).then(() => {
  const on = (id, type, action) => byId(id)?.addEventListener(type, action);
  showLevel(true);
  on("level", "input", (event) => {
    state.level = Number(event.target.value);
    byId("level-text").textContent = state.level;
    showLevel(false);
  });
  on("date", "change", (event) => {
    state.date = event.target.selectedIndex;
    regroup();
  });
  on("from", "change", showChanges);
  on("to", "change", showChanges);
  on("save", "click", saveLegend);
  document.addEventListener("keydown", (event) => event.key === "Escape" && release());
  makeViewer(report.span, report.spanUnit, markRowAt, release);
  document.body.classList.add("ready");
});
