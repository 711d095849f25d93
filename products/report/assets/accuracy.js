// The scores: skill by lead, reliability, and the papers' tables.

const isOfPower = (against) => /(^| )power/.test(against);
/** Validation sensors come first, then the shadow maps, the inputs, and DHI. */
const rankOf = (against) => (against.startsWith("dhi sensors") ? 3 : against.endsWith(" sensors") ? 0 : against.endsWith("*") ? 2 : 1);
const skillText = (key) => (row) => (row[key] == null ? "–" : row[key] < -1 ? "< -100" : 100 * row[key]);

/** Each draws its part of the section from the nowcasts' rows, by source and lead, against the chosen truth. */
const BY_LEAD = [drawSkill, drawLeadTable];

function drawScores(site, day) {
  $("period-label").hidden = !site.scores;
  const whole = site.scores && $("period").selectedIndex === 1;
  const { maps, nowcasts } = whole ? site.scores : day.scores;
  $("scores-section").hidden = !maps.length && !nowcasts.length && !site.scores && !day.motions?.length && !day.weights.length;
  offer($("against"), unique(nowcasts.map((row) => row.against)).sort((a, b) => rankOf(a) - rankOf(b)));
  $("against-label").hidden = $("skill-part").hidden = !nowcasts.length;
  $("three-errors").hidden = !maps.length;
  const ahead = nowcasts.filter((row) => row.against === $("against").value).sort((a, b) => bySource(a, b) || a.source.localeCompare(b.source) || a.lead - b.lead);
  drawReliability((whole ? [] : (day.reliability ?? [])).filter((row) => row.against === $("against").value));
  drawWeights(day.weights, ahead[0]?.against ?? "");
  if (ahead.length) for (const draw of BY_LEAD) draw(ahead);

  const detectors = Object.keys(day.events?.[0] ?? {}).filter((key) => !["strength_class", "duration_class", "n", "share"].includes(key));
  $("tables").replaceChildren(
    ...unique(maps.toSorted(bySource).map((row) => row.source)).map((source) => mapTable(source, maps.filter((row) => row.source === source))),
    table("Motion minus the shadow cameras', in m/s and degrees", !whole && day.motions, [
      ["source", "source"], ["of", "quantity"], ["median over", "window"], ["n", "n", 0], ["RMSE", "rmse", 2], ["MAE", "mae", 2], ["bias", "bias", 2],
    ]),
    table("Shading events, and the % in which each source gave a vector", !whole && day.events, [
      ["strength", "strength_class"], ["duration", "duration_class"], ["n", "n", 0], ...detectors.map((key) => [key, percent(key), 0]),
    ]),
  );
}

function mapTable(source, rows) {
  const unit = (row) => unitOf(row.quantity === "power");
  const amount = (key) => (row) => (row[key] == null ? null : number(row[key] / unit(row).size, unit(row).digits + 1));
  return table(`${source} minus measurement (* an input)`, rows, [
    ["quantity", (row) => `${bandName(row.quantity)}, ${unit(row).symbol}`], ["point", (row) => row.point + (row.role === "input" ? " *" : "")], ["n", "n", 0],
    ["mean", amount("mean_observed"), 0], ["RMSE", amount("rmse"), 1], ["MAE", amount("mae"), 1], ["STD", amount("std"), 1], ["bias", amount("bias"), 1],
    ["% as in the papers", "rmse_percent", 1], ["% at instants", "rmse_instants_percent", 1], ["% of minute means", "rmse_minutes_percent", 1],
  ], "wide");
}

function drawLeadTable(rows) {
  const { symbol, size, digits } = unitOf(isOfPower(rows[0].against));
  const amount = (name, key) => [name, (row) => (row[key] == null ? null : row[key] / size), digits];
  $("lead-table").replaceChildren(
    table(`Nowcasts, with errors in ${symbol}`, rows, [
      ["source", "source"], ["lead", (row) => duration(row.lead)], ["n", "n", 0], amount("RMSE", "rmse"),
      ["skill over damped persistence, %", skillText("skill_damped"), 0], ["over smart, %", skillText("skill"), 0],
      amount("CRPS", "crps"), ["CRPS skill, %", skillText("crps_skill"), 0], amount("pinball", "pinball"),
      ["in interval, %", percent("hit_rate"), 0], ["ramps", "ramps", 0], ["warned", "ramps_warned", 0], ["false", "false_alarms", 0],
    ]),
  );
}

/** An axis for leads in minutes. It is logarithmic if their steps grow, so that the first ones stay apart. */
function leadAxis(leads) {
  const sorted = unique(leads).sort((a, b) => a - b);
  if (sorted.length < 3 || sorted.at(-1) - sorted.at(-2) < 4 * sorted[0] || sorted.at(-1) < 20 * sorted[0]) return { title: "lead, minutes", rangemode: "tozero" };
  const marks = [15, 60, 300, 900, 3600, 10800, 21600, 86400].filter((lead) => lead >= sorted[0] && lead <= sorted.at(-1));
  return { title: "lead", type: "log", tickvals: marks.map((lead) => lead / 60), ticktext: marks.map(duration), hoverformat: ".3~f" };
}

/** Tables of earlier releases have no damped persistence. */
const skillColumn = (rows) => (rows.some((row) => row.skill_damped != null) || rows.every((row) => row.skill == null) ? ["skill_damped", "damped"] : ["skill", "smart"]);

function drawSkill(rows) {
  const [column, reference] = skillColumn(rows);
  const traces = unique(rows.map((row) => row.source)).map((source) => {
    const own = rows.filter((row) => row.source === source);
    const y = own.map((row) => (row[column] == null ? null : Math.max(100 * row[column], -100)));
    const text = own.map((row) => (row[column] < -1 ? " or less" : ""));
    const line = { color: colourOf(source), width: source === "fused" ? 3 : 1.5 };
    return { x: own.map((row) => row.lead / 60), y, text, hovertemplate: "%{y} %%{text}", name: plain(source), mode: "lines+markers", line };
  });
  const y = { title: `skill over ${reference} persistence, %`, rangemode: "tozero", zeroline: true, hoverformat: ".0f" };
  plot("skill", traces, leadAxis(rows.map((row) => row.lead)), y, { hovermode: "x unified" });
}

/** Those of the quantity that the nowcasts are held against, or else of GHI, from which the others follow. */
function drawWeights(all, against) {
  $("weights-part").hidden = !all.length;
  if (!all.length) return;
  const wanted = isOfPower(against) ? "power" : against.startsWith("dni") ? "dni" : "ghi";
  const quantity = all.some((row) => row.quantity === wanted) ? wanted : "ghi";
  const rows = all.filter((row) => row.quantity === quantity);
  const traces = unique(rows.map((row) => row.source)).map((source) => {
    const own = rows.filter((row) => row.source === source);
    const line = { color: colourOf(source), width: 2 };
    return { x: own.map((row) => row.lead / 60), y: own.map((row) => 100 * row.weight), name: plain(source), mode: "lines", line };
  });
  const y = { title: `weight in fused ${bandName(quantity)}, %`, rangemode: "tozero", hoverformat: ".0f" };
  plot("weights", traces, leadAxis(rows.map((row) => row.lead)), y, { hovermode: "x unified" });
}

function drawReliability(rows) {
  $("reliability").hidden = !rows.length;
  if (!rows.length) return;
  const traces = unique(rows.map((row) => row.lead)).map((lead, k) => {
    const own = rows.filter((row) => row.lead === lead);
    const line = { color: ["#0072b2", "#009e73", "#e69f00", "#cc79a7"][k] };
    return { x: own.map((row) => 100 * row.level), y: own.map((row) => 100 * row.below), name: `+${duration(lead)}`, mode: "lines", line };
  });
  const axis = (title) => ({ title, range: [0, 100], constrain: "domain" });
  plot("reliability", traces, axis("level of the fused quantile, %"), { ...axis("outcomes below it, %"), scaleanchor: "x" }, { shapes: [diagonal(100)] });
}
