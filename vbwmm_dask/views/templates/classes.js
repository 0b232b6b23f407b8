// The table of classes, and the map in their colours.
// `report` has the small maps, and for each level its rows and each component's class.
const [height, width] = report.shape;
const ROW = byId("table").tBodies[0].rows[0];
const state = { date: 0, pointed: null, kept: null };
// By name, or for a class without one by level and label.
const chosenColours = new Map(typed.colours);
let rows = [];
// The classes as they are now joined, and for each value of the small map its group.
let groups = [];
let groupOf = [];

async function inflate(map) {
  const bytes = Uint8Array.from(atob(map.data), (letter) => letter.charCodeAt(0));
  const stream = new Blob([bytes]).stream().pipeThrough(new DecompressionStream("deflate"));
  map.pixels = new Uint8Array(await new Response(stream).arrayBuffer());
}

const isShown = () => typed.level === report.shown;
const level = () => report.levels[typed.level];
const currentMap = () => report.maps[isShown() ? 0 : 1];
const labelOf = (value) => (isShown() ? value : level().assignments[value - 1]);
const rowWith = (label) => rows.find((row) => row.label === label);
const rowOf = (value) => rowWith(labelOf(value));
const componentsOf = (row) => [...level().assignments.keys()].filter((n) => level().assignments[n] === row.label);
const pixelsOn = (date) => currentMap().pixels?.subarray(date * width * height, (date + 1) * width * height) ?? [];
const nameOf = (row) => cleaned(row.input.value);
const keyOf = (row) => nameOf(row) || ` ${typed.level} ${row.label}`;

// The name that most of a class's area has.
function inheritedName(row) {
  const weights = new Map();
  for (const n of componentsOf(row)) {
    const size = report.maps[1]?.sizes.reduce((sum, sizes) => sum + (sizes[n + 1] ?? 0), 0) ?? 0;
    weights.set(typed.names[n], (weights.get(typed.names[n]) ?? 0) + size);
  }
  return [...weights].reduce((best, other) => (other[1] > best[1] ? other : best))[0];
}

function showLevel() {
  rows = level().rows.map(({ label, colour, hint }) => {
    const tr = ROW.cloneNode(true);
    const [picker, input] = tr.querySelectorAll("input");
    const row = { tr, picker, input, label, colour };
    tr.dataset.label = label;
    picker.previousSibling.data = `${label} `;
    picker.ariaLabel = `Colour of class ${label}`;
    Object.assign(input, { value: inheritedName(row), placeholder: hint ?? "", ariaLabel: `Name of class ${label}` });
    listenTo(row);
    return row;
  });
  byId("table").tBodies[0].replaceChildren(...rows.map((row) => row.tr));
  byId("figures").innerHTML = level().figures;
  byId("other-level").hidden = isShown();
  state.pointed = state.kept = null;
  regroup();
}

function highlight(changes) {
  Object.assign(state, changes);
  draw();
}

function listenTo(row) {
  const toggle = (event) => event.target.matches("input") || highlight({ kept: row === state.kept ? null : row });
  // While a name is typed, the whole map shows what it joins.
  row.tr.onmouseover = (event) => highlight({ pointed: event.target.matches("input") ? null : row });
  row.tr.onmouseleave = () => highlight({ pointed: null });
  row.tr.onclick = toggle;
  // An `onkeydown` that returns false would swallow the key.
  row.tr.addEventListener("keydown", (event) => event.key === "Enter" && toggle(event));
  row.input.onfocus = offerNames;
  row.input.addEventListener("keydown", (event) => event.key === "Enter" && highlight({ kept: null }));
  row.input.oninput = () => {
    for (const n of componentsOf(row)) typed.names[n] = nameOf(row);
    remember();
    regroup();
  };
  row.picker.oninput = () => {
    typed.colours = [...chosenColours.set(keyOf(row), row.picker.value)];
    remember();
    regroup();
  };
}

// Rows with one name become one class, which takes its colour as in `relabel`.
function regroup() {
  const byKey = new Map();
  for (const row of rows) {
    const key = keyOf(row);
    if (!byKey.has(key)) byKey.set(key, { name: nameOf(row) || `class ${row.label}`, key, rows: [] });
    row.group = byKey.get(key);
    row.group.rows.push(row);
  }
  groups = [...byKey.values()];
  for (const group of groups) {
    const own = group.rows.map((row) => row.colour);
    const picked = [group.key, ...group.rows.map((row) => ` ${typed.level} ${row.label}`)];
    const chosen = picked.map((key) => chosenColours.get(key)).find(Boolean);
    group.colour = chosen ?? own.find((colour) => report.typical.includes(colour)) ?? own[0];
    // The colour of a name that is not new may be the user's choice.
    group.isFixed = Boolean(chosen) || level().rows.some((row) => row.name === group.key);
  }
  for (const [name, colour] of report.customary) {
    const named = groups.find((group) => group.key.toLowerCase() === name);
    const holder = groups.find((group) => group.colour === colour);
    if (!named || named.isFixed || holder?.isFixed) continue;
    if (holder) holder.colour = named.colour;
    named.colour = colour;
  }
  for (const row of rows) row.picker.value = row.group.colour;
  groupOf = Array.from({ length: 256 }, (_, value) => rowOf(value)?.group);
  showSizes();
  draw();
}

function draw() {
  const [alone, swipe] = [state.pointed ?? state.kept, byId("swipe")];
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
  byId("map").getContext("2d").putImageData(image, 0, 0);
}

function rowAt(at) {
  if (!at) return null;
  const [y, x] = [at.y, at.x].map((share, axis) => Math.floor((share * report.size[axis]) / report.step));
  return rowOf(pixelsOn(state.date)[y * width + x]) ?? null;
}

function markRowAt(at) {
  const marked = rowAt(at);
  for (const row of rows) row.tr.classList.toggle("marked", row === marked);
  byId("pointed").replaceChildren(...(marked ? [heading(marked.group)] : []));
}

function selectRowAt(at, event) {
  const row = rowAt(at);
  highlight({ kept: row === state.kept ? null : row });
  if (!state.kept) return;
  showTab("classes");
  row.tr.scrollIntoView({ block: "nearest" });
  // On a phone, the keyboard would cover the map.
  if (event.pointerType !== "mouse") return;
  row.input.focus();
  row.input.select();
}

// The level, the components and the fit tell the saved model which classes the labels stood for here.
function saveLegend() {
  const lines = rows.map((row) => {
    const components = componentsOf(row).map((n) => n + 1);
    return [row.label, quoted(nameOf(row)), row.group.colour, typed.level, components.join(" "), report.fit];
  });
  download("legend.csv", ["label,name,colour,level,components,fit", ...lines]);
}
