// One area's intervals over the periods of a series, with its changes and its trend.

const changeVerdicts = getColumnValues("change_versus");
const KIND_BY_CHANGE_VERDICT = { rose: "higher", "possibly rose": "possibly-higher", "possibly fell": "possibly-lower", fell: "lower" };

// Return the range of the finite `values` with 8% padding, or null if there are none.
function computePaddedRange(values) {
  const [transform, inverse] = data.axis.isLog ? [Math.log, Math.exp] : [Number, Number];
  const finite = values.map(transform).filter(Number.isFinite), [low, high] = [Math.min(...finite), Math.max(...finite)];
  const padding = 0.08 * (high - low || Math.abs(high) || 1);
  return finite.length ? [inverse(low - padding), inverse(high + padding)] : null;
}

// Return [legend, svg], or [] if there are no values to draw.
function createTimeSeriesChart(series, area, fullWidth) {
  const width = Math.min(fullWidth, 140 + 130 * series.length), rows = series.map((periodPanel) => findRow(periodPanel, area));
  const drawnRows = rows.filter((row) => row !== undefined && lowers[row] !== null);
  const references = series.map(({ reference }) => reference).filter((value) => value !== null);
  const range = computePaddedRange([...references, ...drawnRows.flatMap((row) => [lowers[row], estimates[row], uppers[row]])]);
  if (!range) return [];
  const frame = createChartFrame(width, 270, range), { svg, y } = frame, slotWidth = (frame.right - frame.left) / series.length;
  const x = (index) => roundPixels(frame.left + (index + 0.5) * slotWidth);
  const labelStride = Math.ceil((Math.max(...series.map(({ period }) => measureText(period))) + 14) / slotWidth);
  const ticks = series.map(({ period }, index) => [x(index), period]).filter((_, index) => (series.length - 1 - index) % labelStride === 0);
  drawBottomAxis(frame, ticks);
  svg.setAttribute("viewBox", `0 0 ${width} ${frame.bottom + 24}`);
  svg.style.maxWidth = `${width}px`;

  const lines = new Map(references.length ? [[series.at(-1).referenceName, "reference"]] : []);
  const fitted = rows.flatMap((row, index) => ((data.fitted?.[row] ?? null) === null ? [] : `${x(index)} ${y(data.fitted[row])}`));
  if (fitted.length > 1) {
    svg.append(createSvgElement("path", { d: `M${fitted.join("L")}`, class: "fitted" }));
    lines.set("Trend", "fitted");
  }
  const marks = [];
  series.forEach(({ reference }, index) => {
    const row = rows[index], previousRow = rows[index - 1];
    if (reference !== null) svg.append(createLine(x(index - 0.4), y(reference), x(index + 0.4), y(reference), "reference"));
    if (!drawnRows.includes(row)) return;
    const changeKind = KIND_BY_CHANGE_VERDICT[changeVerdicts?.[row]], style = styleByKind.get(kinds[row] || "uncompared");
    if (changeKind && drawnRows.includes(previousRow)) {
      svg.append(createLine(x(index - 1), y(estimates[previousRow]), x(index), y(estimates[row]), `step ${changeKind}`));
      lines.set(capitalize(changeVerdicts[row]), `step ${changeKind}`);
    }
    marks.push(
      createSvgElement("path", { d: `M${x(index)} ${y(lowers[row])}V${y(uppers[row])}`, class: `bar ${style.kind}` }),
      createSvgElement("path", { d: getMarkerPath(style.marker, x(index), y(estimates[row]), roundPixels(Math.min(4.5, Math.max(slotWidth / 3, 2)))), class: getMarkerClass(style), "data-row": row }),
    );
  });
  svg.append(...marks);
  return [createLegend(drawnRows, [...lines], false), svg];
}

// Describe the trend of `area`, which is the same in each of its rows in `series`.
function describeTrend(series, area) {
  const periodPanel = series.findLast((period) => findRow(period, area) !== undefined);
  const description = periodPanel && data.changeFormats.trend && describeChange("trend", findRow(periodPanel, area), periodPanel);
  return description ? `${description}.` : "";
}

// Return the filter and the indicator that the periods of `series` share.
const describeSeries = ([{ subject }]) => [data.filter, subject].filter(Boolean).map(isolateName).join("; ");

function renderTimeSeries() {
  const section = queryOne("#trend"), series = getSeries(state.group), heading = queryOne("h2", section);
  section.hidden = series.length < 2;
  if (section.hidden || state.profile) return;
  const hasSelection = state.area !== null, row = getSelectedRow();
  section.classList.toggle("is-empty", !hasSelection);
  queryOne(".subject", section).textContent = describeSeries(series);
  heading.textContent = hasSelection ? `${isolateName(labels[row ?? latestRowByArea.get(state.area)])}, over time` : heading.dataset.placeholder;
  const change = row !== undefined && data.changeFormats.change && describeChange("change", row, panel);
  queryOne("#trend-summary").textContent = hasSelection
    ? `${change ? `${isolateName(panel.period)}. ${change}. ` : ""}${describeTrend(series, state.area)}`
    : `Search for one at the top, or click on it anywhere on this page.`;
  const baseline = data.phrases.baseline && `, against ${data.phrases.baseline}`;
  setChildren(queryOne("#trend-figures"), (hasSelection ? series : []).map((periodPanel) => {
    const row = findRow(periodPanel, state.area), verdict = row !== undefined && formatIntervalVerdict(row);
    return createElement("li", `${isolateName(periodPanel.period)}${baseline}: ${row === undefined ? "Not in the table" : formatEstimateWithInterval(row, periodPanel)}${verdict ? `, ${verdict}` : ""}`);
  }));
  const container = queryOne(".over-time", section);
  container.style.maxWidth = `${140 + 130 * series.length}px`;
  container.classList.toggle("long", series.length > 12);
  container.replaceChildren(...createTimeSeriesChart(series, state.area, getChartWidth(container)));
}

if (queryOne("#trend")) {
  subscribe(["group", "area", "profile"], renderTimeSeries);
  chartRedrawers.push(renderTimeSeries);
}
