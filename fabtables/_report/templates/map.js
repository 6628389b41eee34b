// The map. Shapes are stored once, and recoloured for the current panel.

const map = JSON.parse(queryOne("#map-data").textContent);
const paths = queryAll("#shapes g path");
const pathsByArea = new Map();
paths.forEach((path, shapeIndex) => pathsByArea.set(map.area[shapeIndex], [...(pathsByArea.get(map.area[shapeIndex]) ?? []), path]));
const getAreaPaths = (area) => pathsByArea.get(area) ?? [];
const getAreaOutline = (area) => getAreaPaths(area).map((path) => path.getAttribute("d")).join("");

// The last class of each scale is for shapes with no row. The legend lists only classes in use.
subscribe(["group", "show"], () => {
  const { scale, classes, isSubset } = map.panels[state.group], scales = map.scales[scale];
  const variable = Object.hasOwn(scales, state.show) ? state.show : map.show, { title, classes: legendClasses } = scales[variable];
  const classByRow = new Map(panel.rows.map((row, index) => [row, parseInt(classes[variable][index], 36)])), usedCodes = new Set();
  paths.forEach((path, shapeIndex) => {
    const row = findRow(panel, map.area[shapeIndex]), code = classByRow.get(row) ?? legendClasses.length - 1;
    const isOutsideSubset = isSubset && row === undefined;
    if (row === undefined) path.removeAttribute("data-row");
    else path.setAttribute("data-row", row);
    path.setAttribute("fill", legendClasses[code][1]);
    path.classList.toggle("outside-subset", isOutsideSubset);
    if (!isOutsideSubset) usedCodes.add(code);
  });
  queryOne(`#map input[value="${variable}"]`).checked = true;
  queryOne("#shapes").classList.toggle("dense", panel.rows.length > 1000);
  const entries = legendClasses.filter((_, code) => usedCodes.has(code)).map(([name, fill]) => {
    const entry = createLegendEntry(name, createSvgElement("rect", { width: 30, height: 30, fill }));
    entry.firstChild.setAttribute("viewBox", "0 0 30 30");
    return entry;
  });
  const modelledRows = ["estimate", "model"].includes(variable) ? panel.rows.filter((row) => verdicts?.[row] === "modelled") : [];
  const modelledOutline = modelledRows.map((row) => getAreaOutline(data.area[row])).join("");
  queryOne("#modelled-outline").setAttribute("d", modelledOutline);
  if (modelledOutline) entries.push(createLegendEntry(map.modelledLabel, createLine(0, 7, 20, 7, "modelled")));
  setChildren(queryOne("#map .legend"), [setChildren(createElement("li"), [createElement("strong", title)]), ...entries]);
});

subscribe(["area"], () => {
  queryOne("#selected-outline").setAttribute("d", getAreaOutline(state.area));
  const hasNoShape = state.area !== null && !pathsByArea.has(state.area);
  for (const element of queryAll(".no-shape")) element.textContent = hasNoShape ? `The map has no shape for ${formatName(latestRowByArea.get(state.area))}.` : "";
});
highlighters.push((row) => queryOne("#outline").setAttribute("d", getAreaOutline(data.area[row])));

bindPointerEvents(queryOne("#shapes"), (event) => {
  if (event.target.dataset.row) return highlightRow(+event.target.dataset.row, event);
  clearHighlight();
  const shapeIndex = paths.indexOf(event.target), row = latestRowByArea.get(map.area[shapeIndex]);
  if (shapeIndex >= 0) showTooltip(`${row === undefined ? map.name[shapeIndex] : formatName(row)}\nNot in the table`, event.clientX, event.clientY);
});
bindArrowKeys(queryOne("#shapes"), () => panel.rows.filter((row) => pathsByArea.has(data.area[row])), (row) => getAreaPaths(data.area[row])[0]);
queryOne("#map fieldset").addEventListener("change", ({ target }) => navigate({ show: target.value }));
