// The drop-down lists of indicators, periods and areas, and the text that names the current panel.

// Return the index of the last series' panel that matches `selection`, preferring the current period.
function findPanelIndex({ group, period }) {
  const findLastIndex = (isMatch) => data.panels.findLastIndex((candidate) => candidate.selection.group === group && isMatch(candidate));
  const indices = [({ selection }) => selection.period === period, (candidate) => candidate.period, () => true].map(findLastIndex);
  return indices.find((index) => index >= 0);
}

// The period list holds only the periods of the current indicator.
for (const select of queryAll("#toolbar select")) {
  select.addEventListener("change", () => navigate({ group: findPanelIndex({ ...panel.selection, [select.id]: select.value }) }));
  subscribe(["group"], () => {
    const candidates = data.panels.filter(({ selection }) => select.id === "group" || selection.group === panel.selection.group);
    const names = [...new Set(candidates.map(({ selection }) => selection[select.id]))];
    if (names.length !== select.length || names.some((name, index) => name !== select.options[index].value)) {
      setChildren(select, names.map((name) => new Option(name, name)));
    }
    select.value = panel.selection[select.id];
  });
}

subscribe(["group"], () => {
  for (const container of queryAll("[data-panel]")) container.hidden = +container.dataset.panel !== state.group;
  for (const element of queryAll(".scope")) element.textContent = panel.description;
});

// A longer drop-down list is slow and unusable, so the area is then selected by searching.
const MAX_AREA_OPTIONS = 5000;
const areaSelect = queryOne("#area");
function setAreaOptions(areas) {
  const options = areas.map((area) => new Option(urlNameByArea.get(area), area)).sort((a, b) => compareNames(a.text, b.text));
  setChildren(areaSelect, [new Option(latestRowByArea.size > MAX_AREA_OPTIONS ? "Too many to list: use the search" : "None chosen", ""), ...options]);
}
if (latestRowByArea.size <= MAX_AREA_OPTIONS) setAreaOptions([...latestRowByArea.keys()]);
areaSelect.addEventListener("change", () => navigate(areaSelect.value ? { area: +areaSelect.value } : { area: null, profile: false }));
subscribe(["area"], () => {
  if (latestRowByArea.size > MAX_AREA_OPTIONS) setAreaOptions(state.area === null ? [] : [state.area]);
  areaSelect.value = state.area ?? "";
});
