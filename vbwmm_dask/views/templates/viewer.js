"use strict";

// Swipe, zoom and pan the picture, and keep its scale bar true. `span` is its whole width.
function makeViewer(span, unit, onPoint, onSwipe) {
  const [swipe, slider, bar] = ["swipe", "slider", "scale"].map((id) => document.getElementById(id));
  const MOST_ZOOM = 64;
  const GRIP_PIXELS = 18;
  // The picture's corner, in shares of the frame.
  const view = { zoom: 1, x: 0, y: 0 };
  let drag = null;

  function place() {
    for (const axis of "xy") view[axis] = Math.min(0, Math.max(1 - view.zoom, view[axis]));
    const shift = `translate(${100 * view.x}%, ${100 * view.y}%)`;
    swipe.style.setProperty("--view", `${shift} scale(${view.zoom})`);
    swipe.classList.toggle("zoomed", view.zoom > 1);
    const perPixel = span / view.zoom / swipe.getBoundingClientRect().width;
    const power = 10 ** Math.floor(Math.log10(150 * perPixel));
    const length = Number(([5, 2, 1].find((n) => n * power <= 150 * perPixel) * power).toPrecision(1));
    bar.style.width = `${length / perPixel}px`;
    bar.textContent = unit === "m" && length >= 1000 ? `${length / 1000} km` : `${length} ${unit}`;
  }

  function zoomBy(factor, centre = { x: 0.5, y: 0.5 }) {
    const zoom = Math.min(MOST_ZOOM, Math.max(1, view.zoom * factor));
    for (const axis of "xy") view[axis] = centre[axis] - ((centre[axis] - view[axis]) * zoom) / view.zoom;
    view.zoom = zoom;
    place();
  }

  function inFrame(event) {
    const box = swipe.getBoundingClientRect();
    return { x: (event.clientX - box.left) / box.width, y: (event.clientY - box.top) / box.height };
  }

  function split(percent) {
    slider.value = percent;
    swipe.style.setProperty("--split", `${slider.value}%`);
    onSwipe();
  }

  swipe.onpointerdown = (event) => {
    const at = inFrame(event);
    const isOnDivider = Math.abs(at.x - slider.value / 100) * swipe.clientWidth < GRIP_PIXELS;
    drag = { swipes: view.zoom === 1 || isOnDivider, x: at.x - view.x, y: at.y - view.y };
    swipe.setPointerCapture(event.pointerId);
  };
  swipe.onpointermove = (event) => {
    const at = inFrame(event);
    if (!drag) return onPoint((at.x - view.x) / view.zoom, (at.y - view.y) / view.zoom);
    if (drag.swipes) return split(100 * at.x);
    Object.assign(view, { x: at.x - drag.x, y: at.y - drag.y });
    place();
  };
  swipe.onpointerup = swipe.onpointercancel = () => (drag = null);
  swipe.onpointerleave = () => onPoint(null, null);
  swipe.ondblclick = (event) => zoomBy(2, inFrame(event));
  swipe.onwheel = (event) => {
    // With nothing left to zoom out of, the wheel scrolls the page.
    if (view.zoom === 1 && event.deltaY > 0) return;
    event.preventDefault();
    zoomBy(2 ** (-event.deltaY / (event.deltaMode ? 10 : 300)), inFrame(event));
  };
  slider.oninput = () => split(slider.value);
  for (const button of document.querySelectorAll("[data-zoom]")) {
    button.onclick = () => zoomBy(Number(button.dataset.zoom));
  }
  new ResizeObserver(place).observe(swipe);
  place();
}
