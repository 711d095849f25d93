// Tables, and the account of the input.

/** Each column is a heading, a row's key or a function of the row, for a number its digits, and a function that gives a cell's class. */
function table(title, rows, columns, kind = "") {
  if (!rows?.length) return "";
  const cell = (tag, digits, text, mark = "") => html(tag, { class: `${digits === undefined ? "" : "number"} ${mark}` }, text);
  const line = (row) =>
    columns.map(([, key, digits, mark]) => {
      const value = typeof key === "function" ? key(row) : row[key];
      return cell("td", digits, typeof value === "number" && digits !== undefined ? number(value, digits) : (value ?? ""), mark?.(row));
    });
  const head = html("thead", {}, html("tr", {}, ...columns.map(([name, , digits]) => cell("th", digits, name))));
  const body = html("tbody", {}, ...rows.map((row) => html("tr", {}, ...line(row))));
  return html("div", { class: kind }, html("h3", {}, title), html("div", { class: "table", tabindex: 0 }, html("table", {}, head, body)));
}

const percent = (key) => (row) => (row[key] == null ? null : 100 * row[key]);

function drawInputs(day) {
  const words = { ticks: "ticks", frames: "shadow frames", frames_sky: "sky frames", samples: "readings", frames_night: "frames skipped at night", frames_surplus: "spare frames" };
  const rejected = day.causes.reduce((sum, cause) => sum + cause.count, 0);
  const counts = Object.entries(day.counts ?? {}).filter(([, count]) => count);
  $("counts").textContent = [...counts.map(([name, count]) => `${number(count)} ${words[name]}`), `${number(rejected)} rejected`].join(", ");
  drawAvailability(day.availability);
  $("rejects").replaceChildren(
    table("What ticks did without", day.fallbacks, [["fall-back", "name"], ["ticks", "ticks", 0]]),
    table("Rejects by cause", day.causes, [["cause", "cause"], ["inputs", "count", 0]]),
    table(rejected > day.rejects.length ? `The first ${day.rejects.length} rejects` : "Rejects", day.rejects, [
      ["UTC", (row) => clock(row.time)], ["origin", "origin"], ["cause", "cause"], ["reason", "reason"],
    ], "whole"),
  );
}
