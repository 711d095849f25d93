// The papers' tables, the findings and the rejects.

/** Each column is a heading, a row's key or a function of the row, and for a number its digits. */
function table(title, rows, columns, kind = "") {
  if (!rows?.length) return "";
  const cell = (tag, digits, text) => html(tag, digits === undefined ? {} : { class: "number" }, text);
  const line = (row) =>
    columns.map(([, key, digits]) => {
      const value = typeof key === "function" ? key(row) : row[key];
      return cell("td", digits, digits === undefined ? value : number(value, digits));
    });
  const head = html("thead", {}, html("tr", {}, ...columns.map(([name, , digits]) => cell("th", digits, name))));
  const body = html("tbody", {}, ...rows.map((row) => html("tr", {}, ...line(row))));
  return html("div", { class: kind }, html("h3", {}, title), html("div", { class: "table", tabindex: 0 }, html("table", {}, head, body)));
}

const percent = (key) => (row) => (row[key] == null ? null : 100 * row[key]);

function drawScores(site, day) {
  $("period-label").hidden = !site.scores;
  const whole = site.scores && $("period").selectedIndex === 1;
  const { maps, nowcasts } = whole ? site.scores : day.scores;
  $("scores-section").hidden = !maps.length && !nowcasts.length && !site.scores && !day.motions?.length;
  const rank = (name) => (name.startsWith("dhi sensors") ? 3 : name.endsWith(" sensors") ? 0 : name.endsWith("*") ? 2 : 1);
  offer($("against"), unique(nowcasts.map((row) => row.against)).sort((a, b) => rank(a) - rank(b)));
  $("against-label").hidden = $("skill-part").hidden = !nowcasts.length;
  const ahead = nowcasts.filter((row) => row.against === $("against").value).sort(bySource);
  drawReliability((whole ? [] : (day.reliability ?? [])).filter((row) => row.against === $("against").value));
  if (ahead.length) drawSkill(ahead);
  $("lead-table").replaceChildren(
    table(`Nowcasts, in ${/(^| )power/.test($("against").value) ? "W" : "W/m²"} and %`, ahead, [
      ["source", "source"], ["lead", (row) => duration(row.lead)], ["n", "n", 0], ["RMSE", "rmse", 0],
      ["skill over damped persistence", percent("skill_damped"), 0], ["over smart persistence", percent("skill"), 0],
      ["CRPS", "crps", 0], ["CRPS skill", percent("crps_skill"), 0], ["pinball", "pinball", 0],
      ["in interval", percent("hit_rate"), 0], ["ramps", "ramps", 0], ["warned", "ramps_warned", 0], ["false", "false_alarms", 0],
    ]),
  );

  const detectors = Object.keys(day.events?.[0] ?? {}).filter((key) => !["strength_class", "duration_class", "n", "share"].includes(key));
  $("tables").replaceChildren(
    ...unique(maps.toSorted(bySource).map((row) => row.source)).map((source) =>
      table(`${source} minus measurement, in W/m², or W of power (* an input)`, maps.filter((row) => row.source === source), [
        ["quantity", (row) => bandName(row.quantity)], ["point", (row) => row.point + (row.role === "input" ? " *" : "")], ["n", "n", 0],
        ["mean", "mean_observed", 0], ["RMSE", "rmse", 1], ["%", "rmse_percent", 1], ["MAE", "mae", 1], ["STD", "std", 1], ["bias", "bias", 1],
        ["% at instants", "rmse_instants_percent", 1], ["% of true means", "rmse_minutes_percent", 1],
      ], "wide"),
    ),
    table("Motion minus the shadow cameras', in m/s and degrees", !whole && day.motions, [
      ["source", "source"], ["of", "quantity"], ["median over", "window"], ["n", "n", 0], ["RMSE", "rmse", 2], ["MAE", "mae", 2], ["bias", "bias", 2],
    ]),
    table("Shading events, and the % in which each source gave a vector", !whole && day.events, [
      ["strength", "strength_class"], ["duration", "duration_class"], ["n", "n", 0], ...detectors.map((key) => [key, percent(key), 0]),
    ]),
  );
}

function drawFindings(day) {
  $("findings-section").hidden = !day.findings.length;
  const item = ({ text, first, last }) => html("li", {}, `${text} `, html("span", { class: "note" }, `${clock(first)} to ${clock(last)} UTC`));
  $("findings").replaceChildren(...day.findings.map(item));
}

function drawInputs(day) {
  const words = { ticks: "ticks", frames: "shadow frames", frames_sky: "sky frames", samples: "readings", frames_night: "frames skipped at night", frames_surplus: "spare frames" };
  const rejected = day.causes.reduce((sum, cause) => sum + cause.count, 0);
  const counts = Object.entries(day.counts ?? {}).filter(([, count]) => count);
  $("counts").textContent = [...counts.map(([name, count]) => `${number(count)} ${words[name]}`), `${number(rejected)} rejected`].join(", ");
  drawAvailability(day.availability);
  $("rejects").replaceChildren(
    table("The cameras' health", day.health, [
      ["camera", "camera"], ["from, UTC", (row) => clock(row.hour)], ["shift, °", "shift", 2],
      ["azimuth error, °", "azimuth_error", 2], ["elevation error, °", "elevation_error", 2], ["roll error, °", "roll_error", 2],
      ["lowest gain", "gain_low", 2], ["highest gain", "gain_high", 2], ["clock ahead, s", "clock_offset", 0],
      ["soiling, %", percent("soiling"), 0], ["ground changed, %", percent("changed_fraction"), 0],
    ], "whole"),
    table("What ticks did without", day.fallbacks, [["fall-back", "name"], ["ticks", "ticks", 0]]),
    table("Rejects by cause", day.causes, [["cause", "cause"], ["inputs", "count", 0]]),
    table(rejected > day.rejects.length ? `The first ${day.rejects.length} rejects` : "Rejects", day.rejects, [
      ["UTC", (row) => clock(row.time)], ["origin", "origin"], ["cause", "cause"], ["reason", "reason"],
    ], "whole"),
  );
}
