// The ranked chart: one labelled row per area if there are few, and otherwise vertical bars.

function drawLabelledRows(rows, width) {
  const { range, clippingNote } = panel.ranked, rowHeight = rows.length <= 20 ? 24 : 18;
  const left = Math.ceil(Math.min(Math.max(...rows.map((row) => measureText(labels[row]))), 0.4 * width, 300)) + 12;
  const bottom = rowHeight * rows.length + 2, height = bottom + (clippingNote ? 59 : 44);
  const svg = createSvgElement("svg", { viewBox: `0 0 ${width} ${height}`, "aria-hidden": true }), right = width - 12;
  const x = createScale(range, [left, right], data.axis.isLog);
  const points = rows.map((row, index) => {
    const y = bottom - (index + 0.5) * rowHeight;
    if (index % 2 === 0) svg.append(createSvgElement("rect", { x: 0, y: y - rowHeight / 2, width: right, height: rowHeight, class: "band" }));
    svg.append(createText(left - 8, y + 4, truncateText(labels[row], left - 11), "end"));
    return { row, x: x(estimates[row]), y, bar: `M${x(lowers[row])} ${y}H${x(uppers[row])}` };
  });
  const ticks = computeValueTicks(range, Math.min(8, Math.floor((right - left) / 50)));
  for (const tick of ticks) svg.append(createLine(x(tick), 2, x(tick), bottom, "grid"));
  svg.append(createLine(left, bottom, right, bottom, "axis"));
  drawBottomAxis({ svg, left, right, bottom }, ticks.map((tick) => [x(tick), formatTick(tick)]), data.axis.title, clippingNote);
  drawPoints(svg, points, ({ kind }) => `bar ${kind}`, ({ bar }) => bar);
  if (panel.reference !== null) svg.append(createLine(x(panel.reference), 2, x(panel.reference), bottom, "reference"));
  drawPoints(svg, points, getMarkerClass, (point, style) => getMarkerPath(style.marker, point.x, point.y, 4));
  return { svg, points, weights: [0.001, 1], rowHeight };
}

function drawVerticalBars(rows, width) {
  const { range, clippingNote, labelledRows } = panel.ranked;
  const frame = createChartFrame(width, width < NARROW_WIDTH ? 380 : 450, range, clippingNote), { svg, y } = frame;
  const margin = 0.01 * rows.length, x = createScale([-margin, rows.length + 1 + margin], [frame.left, frame.right]);
  const ticks = computeTicks([0, rows.length], width < NARROW_WIDTH ? 4 : 8).map((tick) => [x(tick), wholeFormat.format(tick)]);
  drawBottomAxis(frame, ticks, `${wholeFormat.format(rows.length)} ${data.noun[1]}, ranked by estimate`);
  const points = rows.map((row, index) => {
    const barX = x(index + 1);
    return { row, x: barX, y: y(estimates[row]), bar: `M${barX} ${y(lowers[row])}V${y(uppers[row])}` };
  });
  const slotWidth = (frame.right - frame.left) / rows.length;
  svg.classList.add("vertical-bars");
  svg.classList.toggle("dense", rows.length > MAX_SPARSE_AREAS);
  svg.style.setProperty("--bar", Math.min(Math.max(0.6 * slotWidth, 0.4), 4));
  drawPoints(svg, points, ({ kind }) => `bar ${kind}`, ({ bar }) => bar);
  if (panel.reference !== null) svg.append(createLine(frame.left, y(panel.reference), frame.right, y(panel.reference), "reference"));
  const getMarkerSize = ({ kind, isHollow }) => (kind === "similar" ? (rows.length > MAX_SPARSE_AREAS ? 0.9 : 1.7) : isHollow ? 2.2 : 3.2);
  drawPoints(svg, points, getMarkerClass, (point, style) => getMarkerPath(style.marker, point.x, point.y, getMarkerSize(style)));
  labelExtremes(frame, points, labelledRows);
  return { svg, points, weights: [1, 0.001] };
}

mountChart(queryOne("#ranked .chart"), (width) => {
  if (!panel.ranked) return null;
  const rows = panel.rows.filter((row) => kinds[row]).sort((a, b) => estimates[a] - estimates[b] || uppers[a] - uppers[b] || 0);
  const legend = createLegend(rows, panel.reference === null ? [] : [[panel.referenceName, "reference"]]);
  return { legend, ...(panel.ranked.hasLabelledRows ? drawLabelledRows : drawVerticalBars)(rows, width) };
});
