// Cell rendering for the table and the profile. Some cells combine several exported columns.

const isBlank = (value) => value === null || value === "";
const ARROWS = { higher: "▲ ", lower: "▼ ", "possibly-higher": "△ ", "possibly-lower": "▽ " };

// The arrow is CSS-generated content, so that the cell's text is only the verdict.
function createVerdictLabel(label, kind) {
  const span = createElement("span", label, ARROWS[kind] ? `verdict ${kind}` : "");
  if (ARROWS[kind]) span.dataset.arrow = ARROWS[kind];
  return span;
}

function renderChangeCell(name, row, panel) {
  const parts = getChangeParts(name, row, panel);
  if (!parts) return [];
  const verdict = createVerdictLabel(parts.verdict, KIND_BY_CHANGE_VERDICT[parts.verdict]);
  return [...renderValueWithInterval(parts.value, parts.interval), " ", setChildren(createElement("small"), [verdict])];
}

const renderValueWithInterval = (value, interval) => [createElement("span", value), " ", createElement("small", `(${interval})`)];

// Return a renderer of a column and its two limits, in one cell.
const createIntervalRenderer = (format) => ({
  render({ role }, row, panel) {
    const [value, ...limits] = getValuesWithLimits(role, row)?.map((number) => format(number, panel)) ?? [];
    return value ? renderValueWithInterval(value, limits.join(" to ")) : [];
  },
});

// Add the row's note to `footnotes` if it is new, and return its reference, such as "[1]".
function registerFootnote(row, footnotes) {
  if (!notes[row]) return "";
  if (!footnotes.includes(notes[row])) footnotes.push(notes[row]);
  return `[${footnotes.indexOf(notes[row]) + 1}]`;
}

const createNumberRenderer = (format) => ({ isNumber: true, render: ({ values }, row, panel) => [values[row] === null ? "" : format(values[row], panel)] });
const textRenderer = { render: ({ values }, row) => [values[row]] };
const changeRenderer = { render: ({ role }, row, panel) => renderChangeCell(role, row, panel) };
const CELL_RENDERERS = {
  label: textRenderer,
  key: textRenderer,
  group: textRenderer,
  estimate: createNumberRenderer(formatEstimate),
  lower: createNumberRenderer(formatLimit),
  upper: createNumberRenderer(formatLimit),
  count: createNumberRenderer(formatCount),
  error: createNumberRenderer(formatDecimal),
  versus: { render: (_, row) => [createVerdictLabel(formatVerdict(row), kinds[row])] },
  model: createIntervalRenderer(formatDecimal),
  rank: createIntervalRenderer(formatOrdinal),
  change: changeRenderer,
  trend: changeRenderer,
  note: { render: (_, row, panel, footnotes) => [registerFootnote(row, footnotes)] },
};

// Return the displayable columns that have a value in any of `rows`, titled for those rows.
const getNonEmptyColumns = (rows) => data.columns
  .filter(({ role, values }) => CELL_RENDERERS[role] && rows.some((row) => !isBlank(values[row])))
  .map((column) => ({ ...column, title: getColumnTitle(column, rows) }));
const getCellClass = ({ role }) => (CELL_RENDERERS[role].isNumber ? "number" : `is-${role}`);

function createCell(column, row, panel, footnotes) {
  const cell = setChildren(createElement("td", "", getCellClass(column)), CELL_RENDERERS[column.role].render(column, row, panel, footnotes));
  cell.dataset.title = column.title;
  if (column.role === "label" && keys?.[row]) cell.dataset.code = keys[row]; // shown on narrow screens
  return cell;
}

// On narrow screens, a row's numbers share one line, or two if there are more than 5.
function setNumbersPerLine(table, columns) {
  const count = columns.filter(({ role }) => CELL_RENDERERS[role].isNumber).length;
  table.style.setProperty("--numbers", count > 5 ? 3 : count);
}
