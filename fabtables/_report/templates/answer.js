// The plain-language statement about the selected area. Its phrases come from answer_text.py.

const benchmarks = decodeColumn(data.benchmark);

function formatPlainValue(value, panel) {
  const format = data.estimateChangeFormat;
  return format ? formatChange(value, format, panel) : formatDecimal(value, panel) + data.unit;
}

// `bounds` holds the formatted lower and upper limits. A unit in words is given once.
const describeRange = (upper, bounds) => (upper === Infinity ? `at least ${bounds[0]}` : `between ${bounds[0].split(" ")[0]} and ${bounds[1]}`);

// A ratio is given in both forms: as a number and as a percentage.
function describeValue(row, panel) {
  const { aroundValue: [before, after], valueAsExpected } = data.phrases, estimate = estimates[row];
  let otherForm = "";
  if (showsRelativeChange && Number.isFinite(estimate)) otherForm = ` (a ratio of ${formatDecimal(estimate, panel)})`;
  if (valueAsExpected) {
    const percentage = formatChange(estimate / valueAsExpected, RATIO_FORMAT, panel, ["", "", ""]);
    otherForm = percentage ? `, or ${percentage} ${estimate > valueAsExpected ? "more" : "fewer"} events than expected` : ", as expected";
  }
  return `${before}${formatPlainValue(estimate, panel)}${otherForm}${after}`;
}

function describeInterval(row, panel) {
  if (lowers[row] === uppers[row]) return "This figure is not subject to chance.";
  const format = data.estimateChangeFormat, limits = [lowers[row], uppers[row]];
  const bounds = limits.map((limit) => (format ? formatChange(limit, format, panel, SIGNS) : formatPlainValue(limit, panel)));
  return `Allowing for chance, ${data.phrases.trueValue} is probably ${describeRange(uppers[row], bounds)}.`;
}

function describeVerdict(row, { comparator }) {
  const style = styleByKind.get(kinds[row]), { isChangeVerdict, similarReason } = data.phrases;
  if (!data.hasVerdicts || !style || style.kind === "uncompared") return "";
  if (style.kind === "similar") return isChangeVerdict ? "There is no clear change." : `It is similar to ${comparator}: ${similarReason}.`;
  const judgement = judgements?.[row] ? ` (${judgements[row]})` : "";
  const clause = isChangeVerdict ? `It ${verdicts[row]}` : `It is ${verdicts[row]} than ${comparator}`;
  return `${clause}${judgement}${style.isHollow ? ", but that could be chance" : ""}.`;
}

function describeLatestChange(row, panel) {
  const parts = getChangeParts("change", row, panel);
  if (!parts) return "";
  const conclusion = { "": "", "no clear change": ": no clear change", rose: ": a clear rise", fell: ": a clear fall" }[parts.verdict] ?? `: it ${parts.verdict}`;
  return `Since ${isolateName(parts.periods)} it is ${parts.value}, and the true change is probably ${describeRange(parts.upper, parts.bounds)}${conclusion}.`;
}

function describeModelEstimate(row, panel) {
  const values = getModelValues(row);
  if (!values) return "";
  const [estimate, lower, upper] = values.map((value) => formatPlainValue(value, panel));
  return `The model's estimate is ${estimate}, with a credible interval from ${lower} to ${upper}.`;
}

// Return the statement's paragraphs. Each is a list of strings and elements.
function buildStatement(row, panel) {
  if (row === undefined) return [["It has no figures for this part of the report. Its profile has the others."]];
  if (verdicts?.[row] === "suppressed") return [["Its figures are suppressed, under the rule that is given below."]];
  const hasInterval = lowers[row] !== null, verdict = describeVerdict(row, panel), rank = formatRank(row), modelSentence = describeModelEstimate(row, panel);
  return [
    [
      estimates[row] !== null && describeValue(row, panel),
      benchmarks[row] !== null && `${capitalize(panel.benchmarkName)} is ${formatPlainValue(benchmarks[row], panel)}.`,
      hasInterval && describeInterval(row, panel),
      verdict && createElement("strong", verdict),
      verdicts?.[row] === "total" && "This is a total of other rows.",
      notes?.[row],
      estimates[row] === null && modelSentence,
    ],
    [estimates[row] !== null && modelSentence, describeLatestChange(row, panel), rank && `Among ${wholeFormat.format(getColumnValues("rank_count")[row])} ${data.noun[1]}, counting from the highest, it is ${rank}.`],
  ].map((sentences) => sentences.filter(Boolean)).filter((sentences) => sentences.length);
}

const createParagraphOfParts = (parts, className) => setChildren(createElement("p", "", className), parts.flatMap((part) => [part, " "]));
const createStatement = () => buildStatement(getSelectedRow(), panel).map((parts) => createParagraphOfParts(parts, "finding"));

// The docked copy appears while the statement is scrolled out of view.
const answer = queryOne("#answer"), dockedAnswer = queryOne("#docked-answer");
subscribe(["group", "area"], () => {
  answer.hidden = dockedAnswer.hidden = state.area === null;
  if (answer.hidden) return;
  const name = formatName(getSelectedRow() ?? latestRowByArea.get(state.area)), [firstParagraph] = buildStatement(getSelectedRow(), panel);
  queryOne("h2", answer).textContent = name;
  setChildren(queryOne(".statement", answer), createStatement());
  setChildren(queryOne(".statement", dockedAnswer), [createParagraphOfParts([createElement("strong", `${name}.`), ...firstParagraph])]);
});
new IntersectionObserver(
  (entries) => dockedAnswer.classList.toggle("is-needed", entries.at(-1).intersectionRatio < 0.5),
  { threshold: 0.5 },
).observe(queryOne(".statement", answer));
queryOne("#close-docked-answer").addEventListener("click", () => (dockedAnswer.hidden = true));
