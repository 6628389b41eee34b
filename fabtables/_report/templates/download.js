// CSV export of the filtered rows or of all rows, with the columns of --save-table.

// Prefix an apostrophe to text that a spreadsheet would evaluate as a formula.
function formatCsvField(value) {
  if (typeof value !== "string") return String(value ?? "").replace("Infinity", "inf");
  return value && `"${value.replace(/^(?=\s*[=+\-@])|^(?=[\t\r])/, "'").replaceAll('"', '""')}"`;
}

function downloadCsv(rows, scopeName = "") {
  const records = [data.columns.map(({ header }) => header), ...rows.map((row) => data.columns.map(({ values }) => values[row]))];
  const lines = records.map((record) => `${record.map(formatCsvField).join(",")}\r\n`), link = createElement("a");
  link.href = URL.createObjectURL(new Blob(["\ufeff", lines.join("")], { type: "text/csv" }));
  link.download = `${["intervals", scopeName.replace(/[^\p{L}\p{M}\p{N}]+/gu, " ").trim().slice(0, 80)].join(" ").trim().replaceAll(" ", "-")}.csv`;
  link.click();
}

queryOne("#download").addEventListener("click", () => downloadCsv(matchingRows, panel.name));
queryOne("#download-all").addEventListener("click", () => downloadCsv([...labels.keys()]));
queryOne("#download-all").textContent = `Download all ${pluralize(labels.length, "row")}`;
subscribe(["group", "search", "verdict"], () => {
  queryOne("#download").textContent = `Download ${matchingRows.length === 1 ? "this row" : `these ${pluralize(matchingRows.length, "row")}`}`;
  queryOne("#download").hidden = !matchingRows.length;
  queryOne("#download-all").hidden = matchingRows.length === labels.length;
});
