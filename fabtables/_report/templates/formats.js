// Number formatting, mirrored in formatting.py. Each panel specifies its decimal places.

const wholeFormat = new Intl.NumberFormat("en", { maximumFractionDigits: 0 });
const smallFormat = new Intl.NumberFormat("en", { maximumSignificantDigits: 3 });
const tenthsFormat = new Intl.NumberFormat("en", { maximumFractionDigits: 1 });
const tickFormat = new Intl.NumberFormat("en", { maximumSignificantDigits: 10, signDisplay: "negative" });
const capitalize = (text) => text[0].toUpperCase() + text.slice(1);
const useMinusSign = (text) => text.replace("-", "−");
const formatCount = (count) => (count < 100 ? smallFormat : wholeFormat).format(count);
const pluralize = (count, noun) => `${wholeFormat.format(count)} ${noun}${count === 1 ? "" : "s"}`;

// Wrap a name in a bidirectional isolate if it could reorder the text around it.
const RIGHT_TO_LEFT = /[\u0590-\u08ff\u200f\u202a-\u202e\u2066-\u2068\ufb1d-\ufdff\ufe70-\ufefc\u{10800}-\u{10fff}\u{1e800}-\u{1efff}]/u;
const isolateName = (name) => (RIGHT_TO_LEFT.test(name) ? `\u2068${name}\u2069` : name);
const formatName = (row) => getFullName(row, isolateName(labels[row]));

function formatDecimal(value, panel) {
  const digits = { minimumFractionDigits: panel.decimals, maximumFractionDigits: panel.decimals };
  panel.format ??= new Intl.NumberFormat("en", { ...digits, signDisplay: "negative" });
  return useMinusSign(panel.format.format(value));
}

// Format a change as "down 4%" or "−4%". `prefixes` are for a decrease, no change and an increase.
function formatChange(value, { isRatio, unit }, panel, prefixes = ["down ", "unchanged", "up "]) {
  if (Math.abs(value) === Infinity) return prefixes[1] === "unchanged" ? `${prefixes[1 + Math.sign(value)]}from 0` : "no limit";
  const change = isRatio ? 100 * (value - 1) : value, magnitude = Math.abs(change);
  const text = isRatio ? (magnitude >= 9.95 ? wholeFormat : tenthsFormat).format(magnitude) : formatDecimal(magnitude, panel);
  const isSigned = prefixes === SIGNS ? change !== 0 : /[1-9]/.test(text); // a limit that rounds to 0 keeps its sign
  return isSigned ? `${prefixes[1 + Math.sign(change)]}${text}${isRatio ? "%" : unit}` : prefixes[1];
}

const SIGNS = ["−", "0", "+"], RATIO_FORMAT = { isRatio: true };
const showsRelativeChange = data.estimateChangeFormat?.isRatio;
const formatEstimate = (value, panel) => (showsRelativeChange ? formatChange(value, RATIO_FORMAT, panel) : formatDecimal(value, panel));
const formatLimit = (value, panel) => (showsRelativeChange ? formatChange(value, RATIO_FORMAT, panel, SIGNS) : formatDecimal(value, panel));
const formatInterval = (lower, upper, panel) => `${formatLimit(lower, panel)} to ${formatLimit(upper, panel)}`;

function formatEstimateWithInterval(row, panel) {
  if (verdicts?.[row] === "suppressed") return "Suppressed";
  if (estimates[row] === null) return verdicts?.[row] === "modelled" ? "Modelled only" : "No interval";
  const estimate = formatEstimate(estimates[row], panel) + data.unit;
  return lowers[row] === null ? `${estimate}, with no interval` : `${estimate} (${formatInterval(lowers[row], uppers[row], panel)})`;
}

const judgements = getColumnValues("judgement");
const formatVerdict = (row) => (judgements?.[row] ? styleByKind.get(kinds[row]).name.toLowerCase() : (verdicts?.[row] ?? ""));
const formatIntervalVerdict = (row) => (lowers[row] === null ? "" : formatVerdict(row));

// Return the formatted value, limits, verdict and periods of a row's change or trend, or null.
function getChangeParts(name, row, panel) {
  const [value, lower, upper, verdict, periods] = ["", "_lower", "_upper", "_versus", "_periods"].map((suffix) => getColumnValues(name + suffix)?.[row] ?? null);
  if (lower === null) return null;
  const format = data.changeFormats[name], formatLimits = (unit) => [lower, upper].map((limit) => formatChange(limit, { ...format, unit }, panel, SIGNS));
  return { value: formatChange(value, format, panel), interval: formatLimits("").join(" to "), bounds: formatLimits(format.unit), upper, verdict: verdict ?? "", periods };
}

// Return a column's title. That of a change or trend names the periods that it covers in `rows`.
function getColumnTitle({ role, title }, rows) {
  if (!data.changeFormats[role]) return title;
  const periodsByRow = getColumnValues(`${role}_periods`), periods = [...new Set(rows.map((row) => periodsByRow[row]).filter(Boolean))];
  if (role === "change") return `${title} since ${periods.length === 1 ? isolateName(periods[0]) : "the period before"}`;
  return periods.length === 1 ? `${title}, ${isolateName(periods[0])}` : title;
}

function describeChange(name, row, panel) {
  const parts = getChangeParts(name, row, panel);
  return parts && `${getColumnTitle(getColumn(name), [row])}: ${parts.value} (${parts.interval})${parts.verdict && `, ${parts.verdict}`}`;
}

// Return the values of the column `role` and of its two limits, or null if the row has none.
function getValuesWithLimits(role, row) {
  const values = ["", "_lower", "_upper"].map((suffix) => getColumnValues(role + suffix)?.[row] ?? null);
  return values[0] === null ? null : values;
}
const getModelValues = (row) => getValuesWithLimits("model", row);

const ordinalRules = new Intl.PluralRules("en", { type: "ordinal" }), ORDINAL_SUFFIXES = { one: "st", two: "nd", few: "rd", other: "th" };
const formatOrdinal = (rank) => wholeFormat.format(rank) + ORDINAL_SUFFIXES[ordinalRules.select(rank)];

// A rank is never shown without its interval.
function formatRank(row) {
  const [rank, first, last] = getValuesWithLimits("rank", row)?.map(formatOrdinal) ?? [];
  if (!rank) return "";
  const range = first === last ? `and allowing for chance is still ${first}` : `and could be anywhere from ${first} to ${last}`;
  return `${rank}, ${range}`;
}
