// The table, paginated so that rendering time does not depend on the row count.

const MAX_PRINTED_ROWS = 5000;
const tableBody = queryOne("#table tbody");
let columns, matchingRows, pageOffset, pageSize;

function renderRows(offset, count = pageSize) {
  pageOffset = offset;
  const rows = matchingRows.slice(offset, offset + count), footnotes = [];
  setChildren(tableBody, rows.map((row) => {
    const rowElement = setChildren(createElement("tr"), columns.map((column) => createCell(column, row, panel, footnotes)));
    rowElement.dataset.row = row;
    return rowElement;
  }));
  setChildren(queryOne("#notes"), footnotes.map((note) => createElement("li", note)));
  const [from, to, total] = [offset + 1, offset + rows.length, matchingRows.length].map(wholeFormat.format);
  queryOne("#count").textContent = rows.length ? `Rows ${from} to ${to} of ${total}` : "No row matches";
  queryOne("#pager").hidden = matchingRows.length <= pageSize;
  queryOne("#first").disabled = queryOne("#previous").disabled = offset === 0;
  queryOne("#next").disabled = offset + pageSize >= matchingRows.length;
  markSelectedRow();
}

// Roving tabindex: only the selected row, or else the first, is a tab stop.
function markSelectedRow() {
  const rowElements = [...tableBody.children], selectedElement = rowElements.find(({ dataset }) => +dataset.row === getSelectedRow());
  for (const rowElement of rowElements) {
    rowElement.ariaCurrent = rowElement === selectedElement ? "true" : null;
    rowElement.tabIndex = rowElement === (selectedElement ?? rowElements[0]) ? 0 : -1;
  }
}

function showSelectedRowPage() {
  const index = Math.max(matchingRows.indexOf(getSelectedRow()), 0);
  renderRows(index - (index % pageSize));
}

// `state.sort` is a column header, prefixed with "-" for descending order.
function filterAndSortRows() {
  matchingRows = getMatchingRows();
  const sortColumn = columns.find(({ header }) => [header, `-${header}`].includes(state.sort));
  const sign = sortColumn?.header === state.sort ? 1 : -1;
  if (sortColumn) {
    const { values, isText } = sortColumn, compare = isText ? compareNames : (a, b) => a - b || 0;
    matchingRows.sort((a, b) => isBlank(values[a]) - isBlank(values[b]) || sign * compare(values[a], values[b]));
  }
  queryAll("#table th").forEach((headerCell, index) => {
    headerCell.ariaSort = sortColumn !== columns[index] ? null : sign > 0 ? "ascending" : "descending";
  });
  showSelectedRowPage();
}

function createHeaderCell(column) {
  const headerCell = setChildren(createElement("th", "", getCellClass(column)), [createElement("button", column.title)]);
  headerCell.scope = "col";
  headerCell.addEventListener("click", () => navigate({ sort: state.sort === column.header ? `-${column.header}` : column.header }));
  return headerCell;
}

subscribe(["group"], () => {
  columns = [getColumn("label"), ...getNonEmptyColumns(panel.rows).filter(({ role }) => role !== "label" && (role !== "group" || panel.hasMultipleGroups))];
  pageSize = panel.rows.length <= 60 ? 60 : 25;
  setChildren(queryOne("#headings"), columns.map(createHeaderCell));
  queryOne("#table thead .scope").colSpan = columns.length;
  queryOne("#table table").classList.toggle("many-columns", columns.length > 8);
  setNumbersPerLine(queryOne("#table table"), columns);
});
subscribe(["group", "search", "verdict", "sort"], filterAndSortRows);
subscribe(["group", "area"], () => (queryOne(`[data-row="${getSelectedRow()}"]`, tableBody) || state.area === null ? markSelectedRow() : showSelectedRowPage()));

bindPointerEvents(tableBody, (event) => {
  const rowElement = event.target.closest("tr");
  if (rowElement) highlightRow(+rowElement.dataset.row, event);
});
tableBody.addEventListener("keydown", (event) => {
  const rowElement = event.target.closest("tr");
  const nextElement = { ArrowDown: rowElement.nextSibling, ArrowUp: rowElement.previousSibling, Home: tableBody.firstChild, End: tableBody.lastChild }[event.key];
  if (event.key === "Enter" || event.key === " ") selectRow(+rowElement.dataset.row);
  else if (nextElement === undefined) return;
  nextElement?.focus();
  event.preventDefault();
});
queryOne("#first").addEventListener("click", () => renderRows(0));
queryOne("#previous").addEventListener("click", () => renderRows(pageOffset - pageSize));
queryOne("#next").addEventListener("click", () => renderRows(pageOffset + pageSize));

// Printing disables pagination, and expands the shorter collapsed lists.
let offsetBeforePrint;
addEventListener("beforeprint", () => {
  offsetBeforePrint = pageOffset;
  renderRows(0, MAX_PRINTED_ROWS);
  for (const details of queryAll("header details")) details.open ||= details.textContent.length < 2000;
});
addEventListener("afterprint", () => renderRows(offsetBeforePrint));
