// What is not working: the findings of all days, and the open day's states and flaws.

const MOST_DAY_LINKS = 6;

/** The open day's findings come first. Each has links to the days on which it held. */
function drawFindings(site, date) {
  $("findings-section").hidden = !site.findings.length;
  const item = ({ text, days }) => {
    const dates = Object.keys(days).filter((other) => other !== date).reverse();
    const link = (other) => html("a", { href: address({ site: site.id, day: other, time: moment(days[other][0]), section: "findings" }) }, other);
    const when = [
      ...(dates.length ? [days[date] ? "Also on " : "On ", ...dates.slice(0, MOST_DAY_LINKS).map(link)] : []),
      dates.length > MOST_DAY_LINKS ? `and ${dates.length - MOST_DAY_LINKS} more. ` : "",
      days[date] ? `Found on this day from ${clock(days[date][0])} to ${clock(days[date][1])} UTC` : "",
    ];
    return html("li", {}, ...sentence(text), " ", html("span", { class: "note" }, ...when));
  };
  $("findings").replaceChildren(...site.findings.toSorted((a, b) => (date in b.days) - (date in a.days)).map(item));
}

function drawHealth({ instruments, health, limits }) {
  $("health-section").hidden = !instruments.rows.length && !health.length;
  const worst = (row) => Math.max(...row.states.map((state) => ["working", "degraded", "silent", "wrong"].indexOf(state)));
  $("states").replaceChildren(
    table("Each instrument's state, by the hour in UTC", instruments.rows.toSorted((a, b) => worst(b) - worst(a)), [
      ["instrument", (row) => `${row.kind} ${row.name}`],
      ...instruments.hours.map((hour, k) => [clock(hour).slice(0, 5), (row) => row.states[k] ?? "", undefined, (row) => row.states[k] ?? ""]),
    ]),
  );
  const judged = (name, key, limit, scale, digits) => [
    `${name} (limit ${number(scale * limit, digits)})`,
    (row) => (row[key] == null ? null : scale * row[key]),
    digits,
    (row) => (row.state !== "working" && Math.abs(row[key]) > limit ? "over" : ""),
  ];
  const flaws = table("The cameras' flaws", health, [
    ["camera", "camera"], ["from", (row) => clock(row.hour).slice(0, 5)], ["verdict", "state", undefined, (row) => row.state ?? ""],
    judged("shift, °", "shift", limits.turn, 1, 2),
    ...["azimuth", "elevation", "roll"].map((angle) => [`${angle} error, °`, `${angle}_error`, 2]),
    judged("clock ahead, s", "clock_offset", 0, 1, 0),
    judged("soiling, %", "soiling", limits.soiling, 100, 0),
    judged("ground changed, %", "changed_fraction", limits.changed_fraction, 100, 0),
    ["gain", (row) => (row.gain_low == null ? null : `${number(row.gain_low, 2)} to ${number(row.gain_high, 2)}`), 2],
  ]);
  const note = "The pose's errors have the limit of the shift. It is higher for a camera with coarse pixels or maps with large cells, and is 0.5° for a sky camera.";
  $("flaws").replaceChildren(flaws, flaws && html("p", { class: "note" }, note));
}
