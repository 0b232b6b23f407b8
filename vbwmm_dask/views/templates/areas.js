// The areas of the classes as they are now joined: in their table, by date, and as changes.
function sizeOf(someRows, date) {
  const labels = someRows.map((row) => row.label);
  const sizes = currentMap().sizes[date];
  return sizes.reduce((sum, size, value) => sum + size * labels.includes(labelOf(value)), 0);
}

const notSeen = (date) => currentMap().sizes[date][0];

function sizeText(size) {
  const digits = report.unit === "Pixels" || size >= 100 || !size ? 0 : size >= 10 ? 1 : 2;
  return size.toLocaleString("en", { minimumFractionDigits: digits, maximumFractionDigits: digits });
}

function heading(group) {
  return element("span", {}, element("i", { style: `background:${group.colour}` }), group.name);
}

function tableRow(title, texts, colSpan = 1) {
  return element("tr", {}, element("th", { colSpan }, title), ...texts.map((text) => element("td", {}, text)));
}

function fillTable(id, corner, columns, lines) {
  const head = element("tr", {}, ...[corner, ...columns].map((text) => element("th", {}, text)));
  const body = lines.map(([title, sizes]) => tableRow(title, sizes.map(sizeText)));
  byId(id).replaceChildren(element("thead", {}, head), element("tbody", {}, ...body));
}

function showSizes() {
  const seen = sizeOf(rows, state.date);
  const figures = (someRows) => {
    const size = sizeOf(someRows, state.date);
    return [sizeText(size), `${((100 * size) / (seen || 1)).toFixed(1)}%`];
  };
  for (const row of rows) [row.tr.cells[2].textContent, row.tr.cells[3].textContent] = figures([row]);
  const joined = groups.filter((group) => group.rows.length > 1);
  const totals = joined.map((group) => tableRow(heading(group), figures(group.rows), 2));
  totals.push(tableRow("All classes", figures(rows), 2));
  if (report.dates.length || notSeen(0)) totals.push(tableRow("Not seen", [sizeText(notSeen(state.date)), ""], 2));
  byId("totals").replaceChildren(...totals);
  byId("count").textContent = `${groups.length} class${groups.length === 1 ? "" : "es"}`;
  if (!byId("by-date")) return;
  const lines = report.dates.map((text, date) => [text, [...groups.map((g) => sizeOf(g.rows, date)), notSeen(date)]]);
  fillTable("by-date", "Date", [...groups.map(heading), "Not seen"], lines);
  showChanges();
}

// Each row is scaled to its class's whole area, as the small map may lack pixels.
function showChanges() {
  const [from, to] = [byId("from").selectedIndex, byId("to").selectedIndex];
  const [before, after] = [pixelsOn(from), pixelsOn(to)];
  const indexOf = groupOf.map((group) => (group ? groups.indexOf(group) : groups.length));
  const counts = [...groups, null].map(() => Array(groups.length + 1).fill(0));
  for (let at = 0; at < before.length; at++) counts[indexOf[before[at]]][indexOf[after[at]]]++;
  const titles = () => [...groups.map(heading), "Not seen"];
  const totals = [...groups.map((group) => sizeOf(group.rows, from)), notSeen(from)];
  const lines = titles().map((title, n) => {
    const scale = totals[n] / (counts[n].reduce((a, b) => a + b) || 1);
    return [title, counts[n].map((count) => count * scale)];
  });
  fillTable("changes", "From \\ to", titles(), lines);
}
