// The funnel plot: each area's estimate against its size, with control limits.

const positions = decodeColumn(data.position);
const compactFormat = new Intl.NumberFormat("en", { notation: "compact", maximumSignificantDigits: 4 });
const LIMIT_CLASSES = ["limit", "limit outer"];

mountChart(queryOne("#funnel .chart"), (width) => {
  const { funnel, reference } = panel;
  if (!funnel) return null;
  const frame = createChartFrame(width, width < NARROW_WIDTH ? 380 : 450, funnel.range, funnel.clippingNote), { svg, y } = frame;
  const x = createScale(funnel.sizes, [frame.left, frame.right], true);
  const ticks = computeTicks(funnel.sizes, width < NARROW_WIDTH ? 5 : 9, true);
  drawBottomAxis(frame, ticks.map((tick) => [x(tick), compactFormat.format(tick).replace("K", "k")]), funnel.sizeTitle);

  const lines = [];
  if (funnel.limits && reference !== null) {
    svg.append(createLine(frame.left, y(reference), frame.right, y(reference), "centre"));
    lines.push([panel.referenceName, "centre"]);
  }
  // A nested SVG of the frame's size clips the control limits.
  const box = { x: frame.left, y: frame.top, width: frame.right - frame.left, height: frame.bottom - frame.top };
  const clippedSvg = createSvgElement("svg", { ...box, viewBox: Object.values(box).join(" ") });
  funnel.limits?.levels.forEach(({ name, bounds }, level) => {
    const { areCurves, positions: limitPositions } = funnel.limits, className = LIMIT_CLASSES[level] + (areCurves ? "" : " ticks");
    for (const values of bounds) {
      const heights = values.map((value) => roundPixels(Math.max(-1e4, Math.min(y.unclamped(parseNumber(value)), 1e4))));
      const commands = heights.map((height, index) => (areCurves ? `${index ? "L" : "M"}${x(limitPositions[index])} ${height}` : `M${x(limitPositions[index]) - 3} ${height}h6`));
      clippedSvg.append(createSvgElement("path", { d: commands.join(""), class: className }));
    }
    lines.push([name, className]);
  });

  const rows = panel.rows.filter((row) => kinds[row] && positions[row] !== null);
  const points = rows.map((row) => ({ row, x: x(positions[row]), y: y(estimates[row]) })).sort((a, b) => a.x - b.x);
  const sizes = rows.length > MAX_SPARSE_AREAS ? { similar: 1.8, other: 3 } : { similar: 3.2, other: 4 };
  svg.classList.toggle("dense", rows.length > MAX_SPARSE_AREAS);
  drawPoints(svg, points, getMarkerClass, (point, style) => getMarkerPath(style.marker, point.x, point.y, sizes[style.kind] ?? sizes.other));
  svg.append(clippedSvg);
  labelExtremes(frame, points, funnel.labelledRows);
  return { svg, legend: createLegend(rows, lines), points, weights: [1, 1] };
});
