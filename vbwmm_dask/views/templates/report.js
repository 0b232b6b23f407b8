"use strict";

const [swipe, slider, map, canvas] = ["swipe", "slider", "map", "highlight"].map((id) =>
  document.getElementById(id),
);
const rows = [...document.querySelectorAll("tr[data-label]")];
let kept = null;

// Show one row's class alone over the scene, or with null the whole map again.
function highlight(row) {
  swipe.classList.toggle("highlighting", row !== null);
  canvas.hidden = row === null;
  if (row === null) return;
  const [red, green, blue] = row.dataset.colour.match(/\w\w/g).map((hex) => parseInt(hex, 16));
  swipe.classList.toggle("dark-class", 0.3 * red + 0.59 * green + 0.11 * blue < 110);
  canvas.width = map.naturalWidth;
  canvas.height = map.naturalHeight;
  const context = canvas.getContext("2d", { willReadFrequently: true });
  context.drawImage(map, 0, 0);
  const image = context.getImageData(0, 0, canvas.width, canvas.height);
  const bytes = image.data;
  for (let at = 0; at < bytes.length; at += 4) {
    const distance =
      Math.abs(bytes[at] - red) + Math.abs(bytes[at + 1] - green) + Math.abs(bytes[at + 2] - blue);
    // Some browsers add a little noise to what a canvas gives back.
    if (distance > 3) bytes[at + 3] = 0;
  }
  context.putImageData(image, 0, 0);
}

function keep(row) {
  kept = row;
  for (const other of rows) other.setAttribute("aria-selected", other === kept);
  highlight(kept);
}

for (const row of rows) {
  const toggle = () => keep(row === kept ? null : row);
  row.tabIndex = 0;
  row.addEventListener("mouseenter", () => highlight(row));
  row.addEventListener("mouseleave", () => highlight(kept));
  row.addEventListener("click", toggle);
  row.addEventListener("keydown", (event) => event.key === "Enter" && toggle());
}
document.addEventListener("keydown", (event) => event.key === "Escape" && keep(null));
slider.addEventListener("input", () => {
  swipe.style.setProperty("--split", `${slider.value}%`);
  keep(null);
});
