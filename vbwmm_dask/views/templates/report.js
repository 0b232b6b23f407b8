// Start the page. The tables are filled at once, and the map when its pixels are inflated.
function showDate(index) {
  const menu = byId("date");
  if (menu) menu.selectedIndex = Math.max(0, Math.min(menu.length - 1, index));
  const images = [...byId("scene").children];
  const shown = images[menu?.selectedOptions[0].dataset.picture] ?? images.find((image) => !image.hidden);
  for (const image of images) image.hidden = image !== shown;
  byId("caption").textContent = shown.alt;
  state.date = menu && report.dates.length ? menu.selectedIndex : 0;
  regroup();
  showPins();
}

if (!typed.names.length) typed.names = level().assignments.map((label) => level().rows.find((row) => row.label === label).name);
if (byId("level")) byId("level").value = typed.level;
const release = () => state.kept && highlight({ kept: null });
makePins(makeViewer({ onPoint: markRowAt, onClick: selectRowAt, onSwipe: release }));
showTab("classes");
showLevel();
showDate(0);

on("level", "input", (event) => {
  typed.level = Number(event.target.value);
  remember();
  showLevel();
});
on("date", "change", (event) => showDate(event.target.selectedIndex));
on("from", "change", showChanges);
on("to", "change", showChanges);
on("save", "click", saveLegend);
on("save-points", "click", saveExamples);
on("show-pins", "change", () => showPins());
// The field that a click selects would lose the focus to the map.
on("swipe", "mousedown", (event) => event.preventDefault());
for (const button of document.querySelectorAll("[data-tab], [data-days]")) {
  const { tab, days } = button.dataset;
  button.onclick = () => (tab ? showTab(tab) : showDate(byId("date").selectedIndex + Number(days)));
}
// A visit to a pin leaves the map hidden.
on("count", "click", () => byId("slider").value === "100" && document.querySelector("[data-split='0']").click());
document.addEventListener("keydown", (event) => event.key === "Escape" && release());
Promise.all(report.maps.map(inflate)).then(() => {
  regroup();
  document.body.classList.add("ready");
});
