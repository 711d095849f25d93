// The charts, drawn by Plotly in Okabe and Ito's colours.

const SOURCE_COLOURS = { fused: "#0072b2", shadow: "#d55e00", sky: "#56b4e9", network: "#009e73", dirint: "#cc79a7", reindl: "#e69f00" };
const SOURCE_ORDER = Object.keys(SOURCE_COLOURS);
/** Any other source takes the next of these when it is first drawn. They are from Tol's muted scheme. */
const FURTHER_COLOURS = ["#777777", "#882255", "#999933", "#332288", "#aa4499", "#117733"];
const sourceColours = new Map(Object.entries(SOURCE_COLOURS));

function colourOf(source) {
  if (!sourceColours.has(source)) sourceColours.set(source, FURTHER_COLOURS[(sourceColours.size - SOURCE_ORDER.length) % FURTHER_COLOURS.length]);
  return sourceColours.get(source);
}

const bySource = (a, b) => (SOURCE_ORDER.indexOf(a.source) + 1 || 99) - (SOURCE_ORDER.indexOf(b.source) + 1 || 99);

/** Plotly reads tags in any text that it is given. */
const plain = (text) => text.replaceAll("&", "&amp;").replaceAll("<", "&lt;").replaceAll(">", "&gt;").replaceAll("%{", "%&#123;");
const unescaped = (text) => text.replaceAll("&#123;", "{").replaceAll("&gt;", ">").replaceAll("&lt;", "<").replaceAll("&amp;", "&");

/** One unit of power for the whole page, so that its figures compare. */
let powerUnit = { symbol: "kW", size: 1e3, digits: 1 };

function choosePowerUnit(day) {
  const values = [...day.power.map((one) => one.now.value), ...day.series.filter((one) => one.quantity === "power").map((one) => one.products[0].observed)];
  const most = values.flat().reduce((a, b) => Math.max(a, b), 0);
  if (most) powerUnit = most >= 1e6 ? { symbol: "MW", size: 1e6, digits: 2 } : { symbol: "kW", size: 1e3, digits: most >= 1e5 ? 1 : 2 };
}

const unitOf = (isPower) => (isPower ? powerUnit : { symbol: "W/m²", size: 1, digits: 0 });
const inUnit = (values, { size }) => values?.map((value) => (value == null ? null : value / size));
/** A series with its values in a unit. */
const converted = (one, unit) => ({ ...one, ...Object.fromEntries(["value", "observed", "low", "high"].map((key) => [key, inUnit(one[key], unit)])) });
const hoverformat = ({ digits }) => `,.${digits}f`;

/** The legend is text above the chart, where it can wrap without covering the axes. */
function drawKey(id, traces) {
  if (!$(`${id}-key`)) {
    const [chart, holder] = [$(id), html("div", { class: "keyed" }, html("div", { id: `${id}-key`, class: "legend key" }))];
    chart.before(holder);
    holder.append(chart);
  }
  const named = traces.filter((one) => one.name && one.showlegend !== false);
  const entry = ({ name, line, marker, fillcolor }) => {
    const style = fillcolor ? `height: 10px; background: ${fillcolor}` : `border-top: 3px ${line?.dash ? "dotted" : "solid"} ${line?.color ?? marker?.color}`;
    return html("span", {}, html("i", { style }), unescaped(name));
  };
  $(`${id}-key`).replaceChildren(...named.map(entry));
}

function plot(id, traces, x, y, { keyed = true, ...more } = {}) {
  drawKey(id, keyed ? traces : []);
  const axis = ({ title, ...rest }) => ({ title: { text: title }, gridcolor: "#e8ebf0", zeroline: false, automargin: true, ticks: "outside", ticklen: 5, tickcolor: "#fff", ...rest });
  const layout = {
    xaxis: axis(x),
    yaxis: axis(y),
    margin: { l: 50, r: 10, t: 10, b: 40 },
    font: { family: "system-ui, sans-serif", size: 12, color: "#1d2433" },
    showlegend: false,
    dragmode: matchMedia("(pointer: coarse)").matches ? false : "zoom",
    ...more,
  };
  return Plotly.react($(id), traces, layout, { responsive: true, displayModeBar: false });
}

/** A line's points, broken where rows are missing. */
function course(times, values) {
  const steps = times.slice(1).map((time, k) => time - times[k]).sort((a, b) => a - b);
  const points = times.flatMap((time, k) => [
    ...(k && time - times[k - 1] > 2.5 * steps[steps.length >> 1] ? [[time - 1, null]] : []),
    [time, values[k]],
  ]);
  return { x: points.map((point) => stamp(point[0])), y: points.map((point) => point[1]), mode: times.length > 1 ? "lines" : "markers" };
}

const seriesName = (one) =>
  `${one.point}, ${bandName(one.quantity)}` + ({ input: " (an input)", "shadow-map": " (the shadow map's mean)" }[one.role] ?? "");
const aheadName = (one) => `${one.source}, +${duration(one.lead)}`;

/** A nowcast's line within its interval. */
function withInterval({ time, value, low, high }, name, { digits }) {
  const text = course(time, low.map((one, k) => (one == null ? "" : `(68 %: ${number(one, digits)} to ${number(high[k], digits)})`))).y;
  const edge = { line: { width: 0 }, hoverinfo: "skip", connectgaps: true };
  return [
    { ...course(time, low), ...edge, showlegend: false },
    { ...course(time, high), ...edge, fill: "tonexty", fillcolor: "#0072b22b", name: "68 % interval" },
    { ...course(time, value), name, text, hovertemplate: "%{y} %{text}", line: { color: SOURCE_COLOURS.fused, width: 1.5, dash: "dot" } },
  ];
}

/** Minute means and instants never share a chart, as neither can be held against the other. */
function drawSeries(day) {
  $("series-section").hidden = !day.series.length;
  if (!day.series.length) return Plotly.purge($("series"));
  offer($("point"), day.series.map(seriesName));
  const chosen = day.series[$("point").selectedIndex];
  const scale = unitOf(chosen.quantity === "power");
  const products = chosen.products.toSorted(bySource).map((one) => converted(one, scale));
  const views = [
    ["maps, minute means", products.filter((one) => !one.lead && !one.instants)],
    ["sky images, instants", products.filter((one) => !one.lead && one.instants)],
    ...products.filter((one) => one.lead).map((one) => [aheadName(one), [one]]),
  ].filter(([, shown]) => shown.length);
  offer($("ahead"), views.map(([name]) => name));
  const shown = views[$("ahead").selectedIndex][1];

  const observed = shown.toSorted((a, b) => b.time.length - a.time.length)[0];
  const truth = chosen.role === "shadow-map" ? "shadow map" : "measured";
  const traces = [
    ...(observed.lead ? withInterval(observed, plain(aheadName(observed)), scale) : []),
    { ...course(observed.time, observed.observed), name: truth, line: { color: "#1d2433", width: observed.lead ? 2 : 3.5 } },
    ...shown.filter((one) => !one.lead).map((one) => ({ ...course(one.time, one.value), name: plain(one.source), line: { color: colourOf(one.source), width: 1.7 } })),
  ];
  const { symbol } = scale;
  const unit = `${plain(bandName(chosen.quantity))}, ${symbol}`;
  plot("series", traces, { title: "UTC", type: "date" }, { title: unit, rangemode: "tozero", hoverformat: hoverformat(scale) }, { hovermode: "x unified" });

  const alike = day.series.filter((one) => one.quantity === chosen.quantity && one.role === chosen.role && one.point !== "spatial-average");
  const dots = shown.map(({ source, lead, instants }) => {
    const same = (p) => p.source === source && p.lead === lead && p.instants === instants;
    const own = (alike.length ? alike : [chosen]).flatMap((one) => one.products.filter(same)).map((one) => converted(one, scale));
    const marker = { color: colourOf(source), size: 5, opacity: 0.7 };
    return { x: own.flatMap((p) => p.observed), y: own.flatMap((p) => p.value), mode: "markers", name: plain(source), marker };
  });
  const top = 1.05 * dots.flatMap((one) => [...one.x, ...one.y]).reduce((a, b) => Math.max(a, b), 10 / scale.size);
  const axis = (title) => ({ title, range: [0, top], hoverformat: hoverformat(scale), constrain: "domain" });
  plot("scatter", dots.reverse(), axis(`${truth}, all such points`), { ...axis(unit), scaleanchor: "x" }, { shapes: [diagonal(top)] });
}

const diagonal = (top) => ({ type: "line", x0: 0, y0: 0, x1: top, y1: top, line: { color: "#a3aab8", width: 1 }, layer: "below" });

const cursorAt = (time) => ({ type: "line", x0: stamp(time), x1: stamp(time), yref: "paper", y0: 0, y1: 1, line: { color: "#a3aab8", width: 1 } });

function markTime(time) {
  const times = $("series").data?.at(-1).x;
  if (!times) return;
  Plotly.relayout($("series"), { shapes: stamp(time) >= times[0] && stamp(time) <= times.at(-1) ? [cursorAt(time)] : [] });
}

function drawAvailability(found) {
  $("availability").hidden = !found?.rows.length;
  if ($("availability").hidden) return;
  const { start, step, rows } = found;
  const trace = {
    type: "heatmap",
    x: Array.from({ length: rows[0].counts.length + 1 }, (_, k) => stamp(start + k * step)),
    y: rows.map((_, k) => k),
    z: rows.map(({ counts }) => counts.map((count) => count / Math.max(1, ...counts))),
    text: rows.map(({ counts }) => counts),
    hovertemplate: `%{text} ticks in ${duration(step)}<extra></extra>`,
    colorscale: [[0, "#f3f4f7"], [1, "#0072b2"]],
    zmin: 0,
    zmax: 1,
    ygap: 3,
    showscale: false,
  };
  const names = rows.map(({ name }) => plain(name.length > 24 ? `${name.slice(0, 23)}…` : name));
  const y = { tickvals: trace.y, ticktext: names, autorange: "reversed", showgrid: false };
  $("availability").style.height = `${70 + 22 * rows.length}px`;
  plot("availability", [trace], { title: "UTC. Blue where its input was used.", type: "date", showgrid: false }, y, { keyed: false });
}
