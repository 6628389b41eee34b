// Scales, ticks and axes, shared by all charts.

const NARROW_WIDTH = 520; // pixels
const measuringContext = document.createElement("canvas").getContext("2d");
measuringContext.font = `12px ${getComputedStyle(document.body).fontFamily}`;
const measureText = (text) => measuringContext.measureText(text).width;

// Charts are redrawn at the paper's width for printing, since scaling them would shrink their text.
const PRINT_WIDTH = 670;
const chartRedrawers = [];
let isPrinting = false;
const getChartWidth = (container) => (isPrinting ? PRINT_WIDTH : Math.max(container.clientWidth, 240));
for (const type of ["beforeprint", "afterprint", "resize"]) {
  addEventListener(type, () => {
    if (type !== "resize") isPrinting = type === "beforeprint";
    for (const redraw of chartRedrawers) redraw();
  });
}

const roundPixels = (pixels) => Math.round(10 * pixels) / 10;

function truncateText(text, width) {
  if (measureText(text) <= width) return text;
  const characters = [...text].slice(0, 120);
  while (characters.length > 1 && measureText(`${characters.join("")}…`) > width) characters.pop();
  return `${characters.join("").trimEnd()}…`;
}

// Return a function from values to pixels, clamped to the range.
function createScale(range, [start, end], isLog) {
  const transform = isLog ? Math.log : (value) => value, [from, to] = range.map(transform);
  const unclamped = (value) => start + ((end - start) * (transform(value) - from)) / (to - from);
  const clamped = (value) => roundPixels(Math.min(Math.max(unclamped(value), Math.min(start, end)), Math.max(start, end)));
  return Object.assign(clamped, { unclamped });
}

// Return approximately `count` round numbers within `range`.
function computeTicks(range, count, isLog = false) {
  const [low, high] = [Math.min(...range), Math.max(...range)], ticks = [];
  if (isLog && high / low >= 6) {
    const decades = Math.log10(high / low), multiples = 3 * decades <= count + 2 ? [1, 2, 5] : [1];
    const stride = Math.ceil(decades / (count + 1));
    for (let power = stride * Math.floor(Math.log10(low) / stride); 10 ** power <= high; power += stride) {
      ticks.push(...multiples.map((multiple) => multiple * 10 ** power));
    }
  } else {
    const roughStep = (high - low) / count, power = 10 ** Math.floor(Math.log10(roughStep));
    const step = power * [1, 2, 2.5, 5, 10].find((multiple) => multiple * power >= roughStep);
    for (let index = 0; index <= count + 1; index++) ticks.push((Math.floor(low / step) + index) * step);
  }
  return ticks.filter((tick) => tick >= low && tick <= high);
}

// Return the ticks of the value axis, restricted to the measure's valid range.
function computeValueTicks(range, count) {
  const [lowest, highest] = [data.axis.lowest, data.axis.highest].map(parseNumber);
  return computeTicks(range, count, data.axis.isLog).filter((tick) => tick >= lowest && tick <= highest + 1e-9);
}
const formatTick = (tick) => useMinusSign(tickFormat.format(tick));

const createLine = (x1, y1, x2, y2, className) => createSvgElement("line", { x1, y1, x2, y2, class: className });
const createText = (x, y, content, anchor = "middle", className = "") => createSvgElement("text", { x, y, "text-anchor": anchor, class: className }, content);

// Create a chart with a vertical value axis. The title is above it, to fit narrow screens.
function createChartFrame(width, height, range, clippingNote = "") {
  const ticks = computeValueTicks(range, 7), svg = createSvgElement("svg", { viewBox: `0 0 ${width} ${height}`, "aria-hidden": true });
  const title = `${data.axis.title} ${clippingNote}`, lines = measureText(title) < width ? [title] : [data.axis.title, clippingNote];
  const left = Math.ceil(Math.max(12, ...ticks.map((tick) => measureText(formatTick(tick))))) + 12;
  const frame = { svg, left, right: width - 12, top: 10 + 15 * lines.length, bottom: height - 44 };
  frame.y = createScale(range, [frame.bottom, frame.top], data.axis.isLog);
  svg.append(...lines.map((titleLine, index) => createText(0, 12 + 15 * index, titleLine, "start", "title")));
  for (const tick of ticks) {
    svg.append(createLine(left, frame.y(tick), frame.right, frame.y(tick), "grid"), createText(left - 7, frame.y(tick) + 4, formatTick(tick), "end"));
  }
  svg.append(createSvgElement("path", { d: `M${left} ${frame.top}V${frame.bottom}H${frame.right}`, class: "axis" }));
  return frame;
}

// Draw the x-axis. `ticks` holds [x, label] pairs.
function drawBottomAxis({ svg, left, right, bottom }, ticks, ...titles) {
  const svgWidth = svg.viewBox.baseVal.width;
  for (const [x, label] of ticks) {
    const halfWidth = measureText(label) / 2;
    svg.append(createLine(x, bottom, x, bottom + 4, "axis"), createText(Math.max(halfWidth, Math.min(x, svgWidth - halfWidth)), bottom + 17, label));
  }
  titles.filter(Boolean).forEach((title, index) => {
    svg.append(createText(Math.min((left + right) / 2, svgWidth - measureText(title) / 2 - 4), bottom + 36 + 15 * index, title, "middle", "title"));
  });
}
