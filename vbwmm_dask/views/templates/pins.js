// The suggested points: a pin and a field for each. Their names download as examples.
const cellOf = (n, column) => report.points.data[n][report.points.columns.indexOf(column)];
let pins = [];

function makePins(visit) {
  pins = report.places.map(([row, col], n) => {
    const at = { x: col / report.size[1], y: row / report.size[0] };
    const pin = element("button", { className: "pin", tabIndex: -1, style: `--x:${at.x};--y:${at.y}` });
    const input = element("input", { className: "answer", value: typed.answers[n] ?? "" });
    const item = element("li", {}, element("label", {}, n + 1, input));
    const date = report.dates.indexOf(cellOf(n, "date"));
    input.setAttribute("list", "names");
    input.setAttribute("enterkeyhint", "next");
    input.placeholder = cellOf(n, "date") ?? "";
    pin.onclick = () => {
      showTab("points");
      input.focus();
    };
    input.onfocus = () => {
      byId("show-pins").checked = true;
      // An answer counts for the pin's own date.
      if (date >= 0) showDate(date);
      offerNames();
      visit(at);
      showPins(n);
    };
    input.oninput = () => {
      typed.answers[n] = cleaned(input.value);
      remember();
      showPins(n);
    };
    input.onkeydown = (event) => {
      if (event.key !== "Enter" || event.isComposing) return;
      event.preventDefault();
      (pins[n + 1]?.input ?? byId("save-points")).focus();
    };
    byId("pins").append(pin);
    byId("answers").append(item);
    return { pin, input, item, date };
  });
}

function showPins(current) {
  if (!pins.length) return;
  byId("pins").hidden = !byId("show-pins").checked;
  pins.forEach(({ pin, item, date }, n) => {
    pin.textContent = `${n + 1} ${typed.answers[n] ?? ""}`.trim();
    pin.ariaLabel = `Pin ${n + 1}`;
    pin.classList.toggle("answered", Boolean(typed.answers[n]));
    pin.classList.toggle("other-date", date >= 0 && date !== state.date);
    for (const part of [pin, item]) part.classList.toggle("current", n === current);
  });
  const answers = typed.answers.filter(Boolean);
  const isEnough = new Set(answers).size > 1;
  const degrees = ["lat", "lon"].map((column) => current >= 0 && cellOf(current, column)?.toFixed(5));
  byId("save-points").disabled = !isEnough;
  byId("answered").textContent = [
    `${answers.length} of ${pins.length} named.`,
    isEnough ? "" : "Two different names are needed.",
    degrees[0] ? `Pin ${current + 1} is at ${degrees.join(", ")}.` : "",
  ].join(" ");
}

function saveExamples() {
  const { columns, data } = report.points;
  const lines = data.map((cells, n) => cells.with(columns.indexOf("name"), quoted(typed.answers[n] ?? "")));
  download("examples.csv", [columns, ...lines]);
}
