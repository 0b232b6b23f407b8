// Swipe, zoom and pan the picture, and keep its scale bar true.
// Places are shares of the map's width and height, or null beside it.
function makeViewer({ onPoint, onClick, onSwipe }) {
  const [swipe, slider, bar] = ["swipe", "slider", "scale"].map(byId);
  const MOST_ZOOM = 64;
  const GRIP_PIXELS = 18;
  const CLICK_PIXELS = 5;
  // The map's edges can be pulled out from under the tools.
  const MARGIN_PIXELS = 80;
  // `x` and `y` are the place in the middle of the frame.
  const view = { zoom: 1, x: 0.5, y: 0.5 };
  const pointers = new Map();
  let frame, whole, drag;

  function place() {
    frame = swipe.getBoundingClientRect();
    const width = Math.min(frame.width, frame.height * report.aspect);
    whole = { x: width, y: width / report.aspect };
    const [left, top] = [["x", frame.width], ["y", frame.height]].map(([axis, side]) => {
      const margin = view.zoom > 1 ? MARGIN_PIXELS : 0;
      const half = Math.min(0.5, (side / 2 - margin) / (whole[axis] * view.zoom));
      view[axis] = Math.max(half, Math.min(1 - half, view[axis]));
      return side / 2 - view[axis] * whole[axis] * view.zoom;
    });
    const set = (name, value) => byId("viewer").style.setProperty(`--${name}`, value);
    for (const [name, n] of Object.entries({ left, top, width, height: whole.y })) set(name, `${n}px`);
    set("view", `translate(${left}px, ${top}px) scale(${view.zoom})`);
    set("zoom", view.zoom);
    set("split", `${slider.value}%`);
    swipe.classList.toggle("zoomed", view.zoom > 1);
    const perPixel = report.span / view.zoom / width;
    const power = 10 ** Math.floor(Math.log10(120 * perPixel));
    const length = Number((([5, 2].find((n) => n * power <= 120 * perPixel) ?? 1) * power).toPrecision(1));
    bar.style.width = `${length / perPixel}px`;
    const unit = report.spanUnit;
    bar.textContent = unit === "m" && length >= 1000 ? `${length / 1000} km` : `${length} ${unit}`;
  }

  const placeOf = ({ clientX, clientY }) => ({
    x: view.x + (clientX - frame.left - frame.width / 2) / whole.x / view.zoom,
    y: view.y + (clientY - frame.top - frame.height / 2) / whole.y / view.zoom,
  });
  const onMap = (at) => (at.x >= 0 && at.x < 1 && at.y >= 0 && at.y < 1 ? at : null);

  function zoomBy(factor, fixed = { ...view }) {
    const zoom = Math.min(MOST_ZOOM, Math.max(1, view.zoom * factor));
    for (const axis of "xy") view[axis] = fixed[axis] + ((view[axis] - fixed[axis]) * view.zoom) / zoom;
    view.zoom = zoom;
    place();
  }

  function split(percent) {
    slider.value = percent;
    place();
    onSwipe();
  }

  const distance = (a, b) => Math.hypot(a.clientX - b.clientX, a.clientY - b.clientY);
  swipe.onpointerdown = (event) => {
    const gap = event.clientX - frame.left - (slider.value / 100) * frame.width;
    pointers.set(event.pointerId, event);
    drag = { start: event, held: placeOf(event), hasMoved: pointers.size > 1 };
    drag.swipes = pointers.size === 1 && (view.zoom === 1 || Math.abs(gap) < GRIP_PIXELS);
    swipe.setPointerCapture(event.pointerId);
  };
  swipe.onpointermove = (event) => {
    const [at, last] = [placeOf(event), pointers.get(event.pointerId)];
    if (!last || !drag) return onPoint(onMap(at));
    pointers.set(event.pointerId, event);
    const other = [...pointers.values()].find((pointer) => pointer !== event);
    if (other) return zoomBy(distance(event, other) / (distance(last, other) || 1), placeOf(other));
    if (!(drag.hasMoved ||= distance(event, drag.start) > CLICK_PIXELS)) return;
    if (drag.swipes) return split((100 * (event.clientX - frame.left)) / frame.width);
    for (const axis of "xy") view[axis] += drag.held[axis] - at[axis];
    place();
  };
  swipe.onpointerup = swipe.onpointercancel = (event) => {
    if (event.type === "pointerup" && drag && !drag.hasMoved) onClick(onMap(drag.held), event);
    pointers.delete(event.pointerId);
    drag = null;
  };
  swipe.onpointerleave = () => onPoint(null);
  swipe.ondblclick = (event) => zoomBy(2, placeOf(event));
  byId("viewer").onwheel = (event) => {
    event.preventDefault();
    zoomBy(2 ** (-event.deltaY / (event.deltaMode ? 10 : 300)), placeOf(event));
  };
  slider.oninput = () => split(slider.value);
  for (const button of document.querySelectorAll("[data-zoom], [data-split]")) {
    const { zoom, split: percent } = button.dataset;
    button.onclick = () => (zoom ? zoomBy(Number(zoom)) : split(percent));
  }
  new ResizeObserver(place).observe(swipe);
  place();

  // Show a place and its surroundings in the image, which the map would hide.
  return function visit(at) {
    Object.assign(view, at, { zoom: Math.max(view.zoom, 1.5, Math.min(3, Math.max(...report.shape) / 250)) });
    split(100);
  };
}
