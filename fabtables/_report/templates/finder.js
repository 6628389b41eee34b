// The two search boxes, which share one query, and the list of matching areas below the first.

const MAX_LISTED_MATCHES = 6;
const matchList = queryOne("#matches");

// Return the matching areas of the current panel or, if it has none, of the whole report.
function findMatchingAreas() {
  const isMatch = createMatcher(state.search), panelRows = panel.rows.filter(isMatch);
  const rows = panelRows.length ? panelRows : [...labels.keys()].filter(isMatch);
  const query = normalizeText(state.search).trim(), isExactMatch = (row) => [labels[row], keys?.[row] ?? ""].some((text) => normalizeText(text).trim() === query);
  const getAreas = (areaRows) => [...new Set(areaRows.map((row) => data.area[row]))], exactRows = rows.filter(isExactMatch);
  const areas = getAreas([...exactRows, ...rows]);
  return { areas, hasSoleMatch: areas.length === 1 || (query && getAreas(exactRows).length === 1) };
}

function chooseMatch(area) {
  matchList.replaceChildren();
  navigate({ area });
}

function renderMatches() {
  const { areas } = findMatchingAreas(), omittedCount = areas.length - MAX_LISTED_MATCHES;
  const items = areas.slice(0, MAX_LISTED_MATCHES).map((area) => {
    const button = createButton(urlNameByArea.get(area), () => (chooseMatch(area), queryOne(state.profile ? "#profile h1" : "#answer h2").focus()));
    return setChildren(createElement("li"), [button]);
  });
  if (omittedCount > 0) items.push(createElement("li", `and ${wholeFormat.format(omittedCount)} more`, "caption"));
  setChildren(matchList, items.length ? items : [createElement("li", `No ${data.noun[0]} matches.`)]);
}

// One history entry holds a run of typing. Removing text starts a new entry, so Back restores it.
function recordSearch(search) {
  const previousEdit = history.state?.edit, edit = state.search.startsWith(search) ? "deletion" : "insertion";
  const replacesHistory = previousEdit === "deletion" || (previousEdit === "insertion" && search.startsWith(state.search));
  navigate({ search }, { replacesHistory, historyState: { edit } });
}

for (const input of queryAll("input[type=search]")) {
  input.addEventListener("input", () => {
    recordSearch(input.value);
    if (input.id === "search" && input.value.trim()) renderMatches();
  });
  input.addEventListener("keydown", ({ key, isComposing }) => {
    if (key !== "Enter" || isComposing || !state.search.trim()) return;
    const { areas, hasSoleMatch } = findMatchingAreas();
    if (hasSoleMatch) chooseMatch(areas[0]);
  });
  subscribe(["search"], () => input.value === state.search || (input.value = state.search));
}
subscribe(["group", "area", "search", "profile"], () => matchList.replaceChildren());
