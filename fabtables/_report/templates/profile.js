// The profile view: every indicator and period of one area. It replaces the overview.

const profile = queryOne("#profile"), pageTitle = document.title;
const MAX_EXPANDED_SERIES = 4; // with more, the screen shows a contents list and one series

// Count the verdicts of `rows`, as in "Of 9 comparisons: higher in 2, similar in 7."
function summarizeVerdicts(rows) {
  const compared = rows.filter((row) => kinds[row] && kinds[row] !== "uncompared");
  const parts = ["higher", "possibly-higher", "similar", "possibly-lower", "lower"].flatMap((kind) => {
    const count = compared.filter((row) => kinds[row] === kind).length;
    return count ? `${styleByKind.get(kind).name.toLowerCase()} in ${wholeFormat.format(count)}` : [];
  });
  const baseline = data.phrases.baseline ? ` with ${data.phrases.baseline}` : "";
  return data.hasVerdicts && compared.length > 1 ? `Of ${wholeFormat.format(compared.length)} comparisons${baseline}: ${parts.join(", ")}.` : "";
}

// Create a table with one row per panel, labelled by `getRowLabel(panel)`.
function createProfileTable(panels, heading, getRowLabel, footnotes) {
  const rows = panels.map((rowPanel) => findRow(rowPanel, state.area));
  const profileColumns = getNonEmptyColumns(rows).filter(({ role }) => !["label", "key", "group", "trend"].includes(role));
  const hasReferences = panels.some(({ reference }) => reference !== null) && !data.estimateChangeFormat, { referenceName } = panels[0];
  const headings = [[heading, "is-label"], ...profileColumns.map((column) => [column.title, getCellClass(column)]), ...(hasReferences ? [[referenceName, "is-extra"]] : [])];
  const rowElements = panels.map((rowPanel, index) => {
    const cells = profileColumns.map((column) => createCell(column, rows[index], rowPanel, footnotes));
    if (hasReferences) {
      cells.push(createElement("td", rowPanel.reference === null ? "" : formatEstimate(rowPanel.reference, rowPanel), "is-extra"));
      cells.at(-1).dataset.title = referenceName;
    }
    return setChildren(createElement("tr"), [createElement("td", getRowLabel(rowPanel), "is-label"), ...cells]);
  });
  const head = setChildren(createElement("thead"), [setChildren(createElement("tr"), headings.map(([title, className]) => createElement("th", title, className)))]);
  const table = setChildren(createElement("table"), [head, setChildren(createElement("tbody"), rowElements)]);
  setNumbersPerLine(table, profileColumns);
  return setChildren(createElement("div", "", "scroll"), [table]);
}

const containsSelectedArea = (candidate) => findRow(candidate, state.area) !== undefined;

// Create the contents list. Each entry has a series' latest verdict, and shows its section.
function createContents(timeSeries) {
  const items = timeSeries.map((periods, index) => {
    const latestPanel = periods.findLast(containsSelectedArea), row = findRow(latestPanel, state.area);
    const button = createButton(latestPanel.subject, () => {
      navigate({ group: data.panels.indexOf(latestPanel) });
      const heading = queryAll("section h2", profile)[index];
      heading.scrollIntoView();
      heading.focus();
    });
    button.ariaCurrent = periods.includes(panel) ? "true" : null;
    const verdict = createVerdictLabel(formatIntervalVerdict(row) || formatEstimateWithInterval(row, latestPanel).toLowerCase(), kinds[row]);
    return setChildren(createElement("li"), [button, " ", setChildren(createElement("small"), [`${isolateName(latestPanel.period)}: `, verdict])]);
  });
  const contents = Object.assign(createElement("nav"), { id: "contents", ariaLabel: "Contents" });
  return setChildren(contents, [createElement("h3", "Contents"), setChildren(createElement("ul"), items)]);
}

function renderProfile() {
  document.body.classList.toggle("in-profile", state.profile);
  profile.hidden = !state.profile;
  document.title = pageTitle;
  if (!state.profile) return profile.replaceChildren();

  const row = latestRowByArea.get(state.area);
  const series = data.series.map((panelIndices) => panelIndices.map((panelIndex) => data.panels[panelIndex])).filter((panels) => panels.some(containsSelectedArea));
  const getAreaRows = (panels) => [...new Set(panels.filter(containsSelectedArea).map((candidate) => findRow(candidate, state.area)))];
  const createParagraph = (text, className) => (text ? [createElement("p", text, className)] : []);
  const footnotes = [], singlePanels = series.filter((panels) => panels.length === 1).flat(), timeSeries = series.filter((panels) => panels.length > 1);
  const parts = timeSeries.length > 1 ? [createContents(timeSeries)] : [];
  if (singlePanels.length) parts.push(createProfileTable(singlePanels, data.columns.filter(({ role }) => role === "group").map(({ title }) => title).join(", "), ({ name }) => name || labels[row], footnotes));
  for (const periods of timeSeries) {
    const summary = `${series.length > 1 ? summarizeVerdicts(getAreaRows(periods)) : ""} ${describeTrend(periods, state.area)}`.trim();
    const isPrintOnly = timeSeries.length > MAX_EXPANDED_SERIES && !periods.includes(panel);
    parts.push(setChildren(createElement("section", "", isPrintOnly ? "print-only" : ""), [
      Object.assign(createElement("h2", periods[0].subject || "Over time"), { tabIndex: -1 }),
      ...createParagraph(summary),
      setChildren(createElement("div", "", "over-time"), createTimeSeriesChart(periods, state.area, Math.min(getChartWidth(profile), 700))),
      createProfileTable(periods.filter(containsSelectedArea), "Period", ({ period }) => period, footnotes),
    ]));
  }
  document.title = `${isolateName(labels[row])}: ${pageTitle}`;
  setChildren(profile, [
    Object.assign(createElement("h1", labels[row]), { tabIndex: -1 }),
    createElement("p", [keys?.[row] && `${getColumn("key").title}: ${keys[row]}`, queryOne("#title").textContent.trim().replace(/\s+/g, " ")].filter(Boolean).join(". "), "subtitle"),
    setChildren(createElement("div", "", "answer"), [...createParagraph(panel.description, "scope"), ...createStatement()]),
    ...createParagraph(summarizeVerdicts(getAreaRows(series.flat())), "finding"),
    ...createParagraph(getAreaRows(series.flat()).some((row) => styleByKind.get(kinds[row])?.isHollow) && profile.dataset.possible, "caption"),
    createElement("p", profile.dataset.units, "caption"),
    ...parts,
    setChildren(createElement("ol", "", "notes caption"), footnotes.map((note) => createElement("li", note))),
    ...queryAll("header .shared-note").map(({ textContent }) => createElement("p", textContent, "caption")),
  ]);
}

// Subscribe first, since a chart that is still hidden has no width.
subscribers.unshift({ stateKeys: ["group", "area", "profile"], update: renderProfile });
for (const [buttonSelector, isOpen, focusSelector] of [[".open-profile", true, "#profile h1"], ["#close-profile", false, "#open-profile"]]) {
  for (const button of queryAll(buttonSelector)) {
    button.addEventListener("click", () => {
      navigate({ profile: isOpen });
      scrollTo(0, 0);
      queryOne(focusSelector).focus({ preventScroll: true });
    });
  }
}
