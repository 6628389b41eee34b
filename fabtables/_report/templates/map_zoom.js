// Zooming and panning of the map: by buttons, dragging, pinching, and Ctrl with the wheel.

const MAX_ZOOM = 60, ZOOM_STEP = 2, MIN_DRAG_PIXELS = 5;
const mapElement = queryOne("#shapes");
let fullBox, zoom, mapCentre; // `fullBox` is [x, y, width, height], in the map's units

function setMapView(nextZoom, centre) {
  zoom = Math.min(Math.max(nextZoom, 1), MAX_ZOOM);
  const size = fullBox.slice(2).map((length) => length / zoom);
  const origin = [0, 1].map((axis) => Math.min(Math.max(centre[axis] - size[axis] / 2, fullBox[axis]), fullBox[axis] + fullBox[axis + 2] - size[axis]));
  mapCentre = origin.map((start, axis) => start + size[axis] / 2);
  mapElement.setAttribute("viewBox", [...origin, ...size].join(" "));
  mapElement.classList.toggle("zoomed", zoom > 1);
  for (const pattern of queryAll("#shapes pattern")) pattern.setAttribute("patternTransform", `scale(${1 / zoom})`);
  queryOne("#zoom-out").disabled = queryOne("#zoom-reset").disabled = zoom === 1;
}

function toMapPoint([clientX, clientY]) {
  const { x, y } = new DOMPoint(clientX, clientY).matrixTransform(mapElement.getScreenCTM().inverse());
  return [x, y];
}

// Zoom by `factor`, and move the map point at the screen position `from` to the position `to`.
function transformMap(factor, from, to) {
  const [start, end] = [from, to].map(toMapPoint), nextZoom = Math.min(Math.max(zoom * factor, 1), MAX_ZOOM);
  setMapView(nextZoom, mapCentre.map((centre, axis) => start[axis] + ((centre - end[axis]) * zoom) / nextZoom));
}

subscribe(["group"], () => {
  const box = map.panels[state.group].viewBox.split(" ").map(Number);
  if (String(box) === String(fullBox)) return;
  fullBox = box;
  setMapView(1, [0, 0]);
});
subscribe(["area"], () => (queryOne("#zoom-area").disabled = !getAreaPaths(state.area).length));
queryOne("#zoom-in").addEventListener("click", () => setMapView(zoom * ZOOM_STEP, mapCentre));
queryOne("#zoom-out").addEventListener("click", () => setMapView(zoom / ZOOM_STEP, mapCentre));
queryOne("#zoom-reset").addEventListener("click", () => setMapView(1, mapCentre));
queryOne("#zoom-area").addEventListener("click", () => {
  const { x, y, width, height } = queryOne("#selected-outline").getBBox();
  setMapView(Math.max(fullBox[2], fullBox[3]) / Math.max(width, height) / 6, [x + width / 2, y + height / 2]);
});

mapElement.addEventListener("wheel", (event) => {
  if (!event.ctrlKey) return; // a trackpad's pinch also sets ctrlKey
  event.preventDefault();
  const position = [event.clientX, event.clientY];
  transformMap(Math.exp(-Math.min(Math.max(event.deltaY, -50), 50) / 100), position, position);
}, { passive: false });

const positionByPointer = new Map();
let isDragging = false;

// Return the midpoint of the active pointers, and the distance between the first two.
function measurePointers() {
  const [first, second = first] = positionByPointer.values();
  return [[(first[0] + second[0]) / 2, (first[1] + second[1]) / 2], Math.hypot(first[0] - second[0], first[1] - second[1]) || 1];
}

mapElement.addEventListener("pointerdown", ({ pointerId, clientX, clientY }) => {
  isDragging = false;
  positionByPointer.set(pointerId, [clientX, clientY]);
});
addEventListener("pointermove", ({ pointerId, clientX, clientY }) => {
  const previous = positionByPointer.get(pointerId);
  if (!previous || !(isDragging ||= Math.hypot(clientX - previous[0], clientY - previous[1]) >= MIN_DRAG_PIXELS)) return;
  const [from, fromSpread] = measurePointers();
  positionByPointer.set(pointerId, [clientX, clientY]);
  const [to, toSpread] = measurePointers();
  transformMap(toSpread / fromSpread, from, to);
  clearHighlight();
});
for (const type of ["pointerup", "pointercancel"]) addEventListener(type, ({ pointerId }) => positionByPointer.delete(pointerId));
// The click that ends a drag must not select an area.
mapElement.addEventListener("click", (event) => isDragging && event.stopImmediatePropagation(), { capture: true });
