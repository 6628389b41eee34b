// Filtering of rows by search text and by verdict.

// Case, accents and punctuation are ignored: "St. Peter's" matches "Saint Peter’s" and "ST PETERS".
const TRANSLITERATIONS = { ß: "ss", æ: "ae", œ: "oe", ø: "o", ł: "l", đ: "d", ð: "d", þ: "th", ı: "i", "&": " and " };
function normalizeText(text) {
  const normalized = text.normalize("NFKD").replace(/[\u0300-\u036f'‘’ʻʼ`´]/g, "").toLowerCase();
  return normalized.replace(/[ßæœøłđðþı&]/g, (letter) => TRANSLITERATIONS[letter]).replace(/[^\p{L}\p{M}\p{N}]+/gu, " ");
}

const nameColumns = data.columns.filter(({ role }) => role === "label" || role === "key");
const searchTextCache = []; // per row, filled lazily
function buildSearchText(row) {
  const text = nameColumns.map(({ values }) => values[row]).join(" ");
  const normalized = ` ${normalizeText(text)} ${normalizeText(text.replace(/[.-]/g, ""))} `;
  return / (st|saint) /.test(normalized) ? `${normalized} st saint` : normalized;
}

// Terms of up to 3 letters match only as word prefixes, so that "st" does not match "West".
function createMatcher(search) {
  const words = normalizeText(search).split(" ").filter(Boolean).map((word) => (/^[a-z]{1,3}$/.test(word) ? ` ${word}` : word));
  const groups = panel.hasMultipleGroups ? data.columns.filter(({ role }) => role === "group") : [];
  if (!words.length) return (row) => getFullName(row).includes(search.trim());
  return (row) => {
    const text = (searchTextCache[row] ??= buildSearchText(row)) + groups.map(({ values }) => ` ${normalizeText(values[row])}`).join("");
    return words.every((word) => text.includes(word));
  };
}

// Each filter option selects one value of a verdict column, or both directions of a clear verdict.
const filters = new Map();
const FILTER_OPTIONS = [
  ["higher", "lower"], ["rose", "fell"], "higher", "rose", "possibly higher", "possibly rose", "similar", "no clear change",
  "possibly lower", "possibly fell", "lower", "fell", "modelled", "suppressed", "total",
].map((words) => [words].flat());
const verdictSelect = queryOne("#verdict");
for (const [role, prefix] of [["versus", ""], ["change_versus", "change: "], ["trend_versus", "trend: "]]) {
  const values = getColumnValues(role) ?? [], distinctValues = new Set(values);
  for (const words of FILTER_OPTIONS.filter((words) => words.some((word) => distinctValues.has(word)))) {
    const name = prefix + words.join(" or ");
    filters.set(name, (row) => words.includes(values[row]));
    verdictSelect.add(new Option(capitalize(name), name));
  }
}
verdictSelect.parentNode.hidden = !filters.size;

const getMatchingRows = () => panel.rows.filter(createMatcher(state.search)).filter(filters.get(state.verdict) ?? (() => true));

verdictSelect.addEventListener("change", () => navigate({ verdict: verdictSelect.value }));
subscribe(["verdict"], () => (verdictSelect.value = filters.has(state.verdict) ? state.verdict : ""));
