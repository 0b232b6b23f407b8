// What the page's parts share: its data, what the user typed, and downloads.
const byId = (id) => document.getElementById(id);
const on = (id, type, action) => byId(id)?.addEventListener(type, action);
const report = JSON.parse(byId("data").textContent);
const cleaned = (text) => text.normalize().trim().replace(/\s+/g, " ");

// Names belong to components, so that they outlast a change of level.
const typed = { level: report.shown, names: [], colours: [], answers: [] };
const STORE_KEY = `vbwmm-report-${report.key}`;
try {
  Object.assign(typed, JSON.parse(localStorage.getItem(STORE_KEY)));
} catch {
  // The browser keeps nothing for this page, which `remember` makes up for.
}

function remember() {
  try {
    localStorage.setItem(STORE_KEY, JSON.stringify(typed));
  } catch {
    window.onbeforeunload = (event) => event.preventDefault();
  }
}

function element(tag, properties, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

// Names in use are offered again, so that one cover keeps one spelling.
function offerNames() {
  const names = new Set([...typed.names, ...typed.answers].filter(Boolean));
  byId("names").replaceChildren(...[...names].map((value) => element("option", { value })));
}

function showTab(id) {
  for (const tab of document.querySelectorAll("[data-tab]")) {
    tab.setAttribute("aria-pressed", tab.dataset.tab === id);
    byId(tab.dataset.tab).hidden = tab.dataset.tab !== id;
  }
}

// A spreadsheet would run a cell that starts with one of these signs.
const quoted = (text) => `"${text.replace(/^(?='*[=+\-@])/, "'").replaceAll('"', '""')}"`;

function download(name, lines) {
  const file = new Blob([`\ufeff${lines.join("\r\n")}\r\n`], { type: "text/csv" });
  element("a", { href: URL.createObjectURL(file), download: name }).click();
}
