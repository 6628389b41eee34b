// Hovering highlights an area in every chart and shows its tooltip. Only a click or Enter selects
// it, so that touch scrolling and arrow keys do not change the selection.

const tooltip = queryOne("#tip");
const highlighters = []; // one callback per chart; takes a row, or undefined to clear
let isKeyboardHighlight = false;

const getSelectedRow = () => findRow(panel, state.area);
const selectRow = (row) => navigate({ area: data.area[row] });

function formatTooltip(row) {
  const sizes = data.columns
    .filter(({ role, values }) => role === "count" && values[row] !== null)
    .map(({ title, values }) => `${title} = ${formatCount(values[row])}`);
  const details = [formatIntervalVerdict(row), ...sizes].filter(Boolean).join(", ");
  const changes = Object.keys(data.changeFormats).map((name) => describeChange(name, row, panel));
  const [model, ...modelLimits] = getModelValues(row)?.map((value) => formatDecimal(value, panel)) ?? [], rank = formatRank(row);
  const modelLine = model && `Model's estimate: ${model}${data.unit} (${modelLimits.join(" to ")})`;
  return [formatName(row), formatEstimateWithInterval(row, panel), details, modelLine, ...changes, rank && `Rank: ${rank}`, notes?.[row]].filter(Boolean).join("\n");
}

function showTooltip(text, x, y) {
  tooltip.textContent = text;
  tooltip.hidden = false;
  const fitsBelow = y + 16 + tooltip.offsetHeight < innerHeight;
  tooltip.style.left = `${Math.max(4, Math.min(x + 12, innerWidth - tooltip.offsetWidth - 20))}px`;
  tooltip.style.top = `${fitsBelow ? y + 16 : y - tooltip.offsetHeight - 10}px`;
}

function highlightRow(row, { type, clientX, clientY }) {
  isKeyboardHighlight = false;
  if (type === "click") selectRow(row);
  for (const highlight of highlighters) highlight(row);
  showTooltip(formatTooltip(row), clientX, clientY);
}

function clearHighlight() {
  tooltip.hidden = true;
  for (const highlight of highlighters) highlight(undefined);
}

// Ignore pointerleave from touch, which fires on release, and from scrolling by keyboard.
function bindPointerEvents(target, onPointer) {
  for (const type of ["pointermove", "click"]) {
    target.addEventListener(type, (event) => (type === "click" || event.pointerType !== "touch") && onPointer(event));
  }
  target.addEventListener("pointerleave", ({ pointerType }) => pointerType !== "touch" && !isKeyboardHighlight && clearHighlight());
  target.addEventListener("pointercancel", clearHighlight);
}

// Arrow keys step through `getOrderedRows()`, starting from the selected row. The tooltip is
// anchored to `getRowElement(row)`.
function bindArrowKeys(target, getOrderedRows, getRowElement) {
  let row;
  target.addEventListener("focusout", clearHighlight);
  subscribe(["group", "area"], () => (row = getSelectedRow()));
  target.addEventListener("keydown", (event) => {
    const rows = getOrderedRows(), index = rows.indexOf(row), lastIndex = rows.length - 1;
    const indexByKey = { ArrowRight: index + 1, ArrowUp: index + 1, ArrowLeft: index - 1, ArrowDown: index - 1 };
    const nextIndex = { ...indexByKey, Home: 0, End: lastIndex }[event.key], isSelectKey = ["Enter", " "].includes(event.key) && index >= 0;
    if (lastIndex < 0 || (nextIndex === undefined && !isSelectKey)) return;
    event.preventDefault();
    if (isSelectKey) return selectRow(row);
    row = rows[nextIndex < 0 ? lastIndex : nextIndex % rows.length];
    for (const highlight of highlighters) highlight(row);
    getRowElement(row).scrollIntoView({ block: "nearest" });
    const box = getRowElement(row).getBoundingClientRect();
    highlightRow(row, { clientX: box.left + box.width / 2, clientY: box.bottom - 8 });
    isKeyboardHighlight = true;
  });
}

addEventListener("keydown", (event) => event.key === "Escape" && clearHighlight());
subscribe(Object.keys(DEFAULT_STATE), clearHighlight);

// Touch has no pointerleave, so the next touch or search dismisses the tooltip. It receives taps, so
// that they do not select the area beneath it.
addEventListener("pointerdown", ({ pointerType, target }) => {
  if (target === tooltip) return;
  tooltip.classList.toggle("receives-taps", pointerType === "touch");
  if (pointerType === "touch") clearHighlight();
});
tooltip.addEventListener("mousedown", (event) => event.preventDefault()); // a change of focus would hide it early
tooltip.addEventListener("click", clearHighlight);
for (const input of queryAll("input[type=search]")) input.addEventListener("focus", clearHighlight);
