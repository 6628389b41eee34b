// Chart markers, legends and labels, and the binding of a chart to the UI state.

const MAX_SPARSE_AREAS = 500; // above this count, markers are smaller
const MAX_MARKER_ELEMENTS = 1000; // above this count, one verdict kind is a single path, for speed

function getMarkerPath(marker, x, y, size) {
  const [r, halfWidth] = [size, roundPixels(1.2 * size)];
  if (marker === "o") return `M${x - r} ${y}a${r} ${r} 0 1 0 ${2 * r} 0a${r} ${r} 0 1 0 ${-2 * r} 0`;
  if (marker === "s") return `M${x - r} ${y - r}h${2 * r}v${2 * r}h${-2 * r}z`;
  const direction = marker === "^" ? -1 : 1;
  return `M${x} ${roundPixels(y + direction * halfWidth)}l${halfWidth} ${-2 * direction * halfWidth}h${-2 * halfWidth}z`;
}
const getMarkerClass = ({ kind, isHollow }) => `mark ${kind}${isHollow ? " hollow" : ""}`;

// Draw each point as `getPath(point, style)`. Similar areas are drawn first, beneath the others.
function drawPoints(svg, points, getClassName, getPath) {
  for (const style of data.verdictStyles) {
    const kindPoints = points.filter(({ row }) => kinds[row] === style.kind);
    const paths = kindPoints.length > MAX_MARKER_ELEMENTS
      ? [createSvgElement("path", { d: kindPoints.map((point) => getPath(point, style)).join("") })]
      : kindPoints.map((point) => createSvgElement("path", { d: getPath(point, style), "data-row": point.row }));
    if (kindPoints.length) svg.append(setChildren(createSvgElement("g", { class: getClassName(style) }), paths));
  }
}

function createLegendEntry(name, ...swatchElements) {
  const entry = createElement("li"), swatch = createSvgElement("svg", { viewBox: "0 0 20 14", "aria-hidden": true });
  swatch.append(...swatchElements);
  entry.append(swatch, ` ${name}`);
  return entry;
}

// Create a legend of the verdict kinds in `rows`, followed by `lines`: [label, className] pairs.
function createLegend(rows, lines, withCounts = true) {
  const entries = data.verdictStyles.flatMap((style) => {
    const count = rows.filter((row) => kinds[row] === style.kind).length, countText = wholeFormat.format(count);
    const name = !withCounts ? style.name : style.name.endsWith(")") ? `${style.name}: ${countText}` : `${style.name} (${countText})`;
    return count ? [createLegendEntry(name, createSvgElement("path", { d: getMarkerPath(style.marker, 10, 7, 4), class: getMarkerClass(style) }))] : [];
  });
  return setChildren(createElement("ul", "", "legend"), [...entries, ...lines.map(([name, className]) => createLegendEntry(name, createLine(0, 7, 20, 7, className)))]);
}

// Label the extreme areas, stacked above and below the data so that leader lines do not cross.
function labelExtremes({ svg, left, right, top, bottom }, points, labelledRows) {
  const middle = (left + right) / 2, labelElements = [];
  labelledRows.forEach((rows, isLow) => {
    const extremes = points.filter(({ row }) => rows.includes(row)).sort((a, b) => Math.abs(b.x - middle) - Math.abs(a.x - middle));
    extremes.forEach(({ row, x, y }, index) => {
      const height = isLow ? bottom - 9 - 15 * index : top + 9 + 15 * index, direction = x > middle ? -1 : 1;
      svg.append(createLine(x, y, x + 7 * direction, height, "leader"));
      const name = truncateText(labels[row], Math.min(270, 0.45 * (right - left)));
      labelElements.push(createText(x + 9 * direction, height + 4, name, direction < 0 ? "end" : "start", "name"));
    });
  });
  svg.append(...labelElements);
}

// Redraw `chart` when the state or its width changes. `draw(width)` returns its elements and
// points, or null. Its `weights` scale the x and y distances in hit testing, so that an interval's
// whole bar is a target.
function mountChart(chart, draw) {
  let rendered = null, width = 0;
  const ring = createSvgElement("circle", { r: 8, class: "ring" }), selection = createSvgElement("g", { class: "selection" });
  const findPoint = (row) => rendered?.points.find((point) => point.row === row);

  function drawSelection() {
    const point = findPoint(getSelectedRow());
    selection.replaceChildren();
    if (!point) return;
    const { row, x, y } = point, direction = x > width / 2 ? -1 : 1;
    if (point.bar) selection.append(createSvgElement("path", { d: point.bar }));
    selection.append(createSvgElement("circle", { cx: x, cy: y, r: 8, "data-selected": row }));
    if (rendered.rowHeight) selection.append(createSvgElement("rect", { x: 1, y: y - rendered.rowHeight / 2, width: width - 2, height: rendered.rowHeight }));
    else selection.append(createText(x + 12 * direction, y - 8, truncateText(labels[row], width / 2 - 20), direction < 0 ? "end" : "start", "name"));
  }

  function redraw() {
    if (state.profile) return;
    width = getChartWidth(chart);
    rendered = draw(width);
    chart.hidden = !rendered;
    if (rendered) chart.replaceChildren(rendered.legend, rendered.svg);
    rendered?.svg.append(selection);
    drawSelection();
  }

  subscribe(["group", "profile"], () => ((chart.hidden = false), redraw()));
  subscribe(["area"], drawSelection);
  chartRedrawers.push(() => rendered && getChartWidth(chart) !== width && redraw());
  highlighters.push((row) => {
    const point = findPoint(row);
    if (!point) return ring.remove();
    ring.setAttribute("cx", point.x);
    ring.setAttribute("cy", point.y);
    rendered.svg.append(ring);
  });
  bindArrowKeys(chart, () => rendered.points.map(({ row }) => row), () => ring);
  bindPointerEvents(chart, (event) => {
    const box = rendered.svg.getBoundingClientRect(), zoom = width / box.width;
    const [x, y] = [(event.clientX - box.left) * zoom, (event.clientY - box.top) * zoom];
    let nearestRow, minDistance = 45 ** 2;
    for (const point of rendered.points) {
      const distance = rendered.weights[0] * (point.x - x) ** 2 + rendered.weights[1] * (point.y - y) ** 2;
      if (distance < minDistance) [nearestRow, minDistance] = [point.row, distance];
    }
    if (nearestRow === undefined || y < 0) clearHighlight();
    else highlightRow(nearestRow, event);
  });
}
