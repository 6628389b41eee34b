// UI state, stored in the URL fragment so that reloading, links and the Back button restore it. The
// fragment holds names instead of indices, so links remain valid for a regenerated report.

const DEFAULT_STATE = { group: data.opening, area: null, search: "", verdict: "", sort: "", show: "", profile: false };
const state = {};
const subscribers = [];
let panel;

// Call `update` whenever any of `stateKeys` changes.
const subscribe = (stateKeys, update) => subscribers.push({ stateKeys, update });

const areaByUrlName = new Map(), urlNameByArea = new Map();
for (const [area, row] of latestRowByArea) {
  let name = getFullName(row);
  for (let suffix = 2; areaByUrlName.has(name); suffix++) name = `${getFullName(row)} #${suffix}`;
  areaByUrlName.set(name, area);
  urlNameByArea.set(area, name);
}

// Return the one area that a link names, or null. Names change, so "Name (code)" is matched by its
// code. A code alone, with or without leading zeros, or a name alone also matches.
function findLinkedArea(urlName) {
  if (areaByUrlName.has(urlName)) return areaByUrlName.get(urlName);
  const normalizeCode = (code) => code.trim().toLowerCase().replace(/^0+(?=\d+$)/, "");
  const suffix = urlName.match(/\(([^()]+)\)$/)?.[1], codes = (data.hasCodes && suffix ? [urlName, suffix] : [urlName]).map(normalizeCode);
  for (const values of data.hasCodes ? [keys, labels] : [labels]) {
    const areas = new Set(data.area.filter((_, row) => values[row] && codes.includes(normalizeCode(values[row]))));
    if (areas.size === 1) return [...areas][0];
  }
  return null;
}

function applyState(nextState, notices = []) {
  const changedKeys = Object.keys(nextState).filter((name) => nextState[name] !== state[name]);
  Object.assign(state, nextState);
  panel = data.panels[state.group];
  queryOne("#notice").textContent = notices.join(" ");
  for (const { stateKeys, update } of subscribers) if (stateKeys.some((name) => changedKeys.includes(name))) update();
}

function restoreStateFromUrl() {
  const parameters = new URLSearchParams(location.hash.slice(1)), nextState = { ...DEFAULT_STATE }, notices = [];
  for (const name of ["search", "verdict", "sort", "show"]) nextState[name] = parameters.get(name) ?? "";
  const [groupName, areaName] = [parameters.get("group"), parameters.get("area")];
  const group = data.panels.findIndex(({ name }) => name === groupName), { name, description } = data.panels[data.opening];
  if (group >= 0) nextState.group = group;
  else if (groupName) notices.push(`The link asks for “${isolateName(groupName)}”, which is not in this report. It shows ${name || description ? `“${isolateName(name || description)}”` : "all its figures"} instead.`);
  if (areaName) nextState.area = findLinkedArea(areaName);
  if (areaName && nextState.area === null) notices.push(`The link asks for “${isolateName(areaName)}”, which matches no single ${data.noun[0]} in this report. Try the search.`);
  nextState.profile = parameters.has("profile") && nextState.area !== null;
  applyState(nextState, notices);
}

// Update the state and the URL. `historyState` is stored with the history entry.
function navigate(changes, { replacesHistory = false, historyState = null } = {}) {
  if (Object.keys(changes).every((name) => changes[name] === state[name])) return;
  applyState(changes);
  const parameters = { ...state, group: panel.name, area: urlNameByArea.get(state.area), profile: state.profile && 1 };
  const fragment = `#${new URLSearchParams(Object.entries(parameters).filter(([, value]) => value))}`;
  try {
    history[replacesHistory ? "replaceState" : "pushState"](historyState, "", fragment);
  } catch {} // the History API throws in a sandboxed preview
}

addEventListener("popstate", restoreStateFromUrl);
