// The report's data, indexes of rows by area, and DOM helpers. User-supplied text is inserted only
// through textContent, so it is never parsed as markup.

const queryOne = (selector, root = document) => root.querySelector(selector);
const queryAll = (selector, root = document) => [...root.querySelectorAll(selector)];

// Repetitive columns are dictionary-encoded, and infinity is a string: see encoding.py.
const decodeColumn = (stored) => (stored.codes ? stored.codes.map((code) => stored.distinct[code]) : stored);
const parseNumber = (value) => (value === "inf" ? Infinity : value === "-inf" ? -Infinity : value);

const data = JSON.parse(queryOne("#data").textContent);
for (const column of data.columns) {
  column.values = column.isText ? decodeColumn(column.values) : decodeColumn(column.values).map(parseNumber);
}
const getColumn = (role) => data.columns.find((column) => column.role === role);
const getColumnValues = (role) => getColumn(role)?.values;
const [labels, keys, estimates, lowers, uppers, verdicts, notes] = ["label", "key", "estimate", "lower", "upper", "versus", "note"].map(getColumnValues);
const kinds = decodeColumn(data.kind); // verdict kind per row, or "" if the row is not drawn
const styleByKind = new Map(data.verdictStyles.map((style) => [style.kind, style]));

const getFullName = (row, label = labels[row]) => label + (keys?.[row] ? ` (${keys[row]})` : "");
const compareNames = new Intl.Collator("en", { numeric: true }).compare;

// An area takes its name from the last panel that contains it.
const latestRowByArea = new Map(data.panels.flatMap(({ rows }) => rows.map((row) => [data.area[row], row])));
const findRow = (panel, area) => {
  panel.rowByArea ??= new Map(panel.rows.map((row) => [data.area[row], row]));
  return panel.rowByArea.get(area);
};
const getSeries = (panelIndex) => data.series.find((panelIndices) => panelIndices.includes(panelIndex)).map((index) => data.panels[index]);

function createElement(tag, text = "", className = "") {
  const node = Object.assign(document.createElement(tag), { textContent: text });
  if (className) node.className = className;
  return node;
}

function createButton(text, onClick) {
  const button = Object.assign(createElement("button", text), { type: "button" });
  button.addEventListener("click", onClick);
  return button;
}

function createSvgElement(tag, attributes = {}, text = "") {
  const node = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const name in attributes) node.setAttribute(name, attributes[name]);
  if (text) node.textContent = text;
  return node;
}

// Spreading many thousands of children into one call would overflow the stack.
function setChildren(parent, children) {
  const fragment = document.createDocumentFragment();
  for (const child of children) fragment.append(child);
  parent.replaceChildren(fragment);
  return parent;
}
