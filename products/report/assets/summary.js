// The first screen: what the site is, the period, a verdict on its health, and a few figures of accuracy.

const KINDS = { shadow: "shadow camera", sky: "sky camera", sensor: "sensor", css: "shadow speed sensor" };

function drawSummary(site, day, date) {
  const degrees = (value, signs) => `${Math.abs(value).toFixed(4)}° ${signs[Number(value < 0)]}`;
  const instruments = Object.entries(KINDS).map(([kind, word]) => [day.places.filter((place) => place.kind === kind).length, word]);
  const has = instruments.filter(([count]) => count).map((pair) => counted(...pair));
  const [first, last] = [site.days[0], site.days.at(-1)];
  const [start, end] = first.span?.map((time) => stamp(time).slice(0, 16)) ?? [];
  const hours = start ? `${start} to ${end.replace(`${start.slice(0, 10)} `, "")}` : first.date;
  const period = site.days.length > 1 ? `${counted(site.days.length, "day")} from ${first.date} to ${last.date}` : hours;
  $("subtitle").replaceChildren(
    site.simulated ? html("span", { class: "badge" }, "Simulated") : "Not marked as simulated.",
    ` ${has.length ? listed(has) : "A site"} at ${degrees(site.latitude, "NS")}, ${degrees(site.longitude, "EW")}. ${period}. Times are UTC.`,
  );
  drawVerdict(site, day, date);
  const figures = keyFigures(site.scores ?? day.scores);
  const figure = ([value, words]) => html("div", {}, html("strong", {}, value), html("span", {}, words));
  $("figures").replaceChildren(
    html("p", { class: "note" }, `Accuracy over ${site.scores ? `all ${site.days.length} days` : "this day"}`),
    figures.length ? html("div", { class: "figures" }, ...figures.map(figure)) : html("p", {}, "Nothing could be compared with a sensor."),
  );
}

function drawVerdict(site, day, date) {
  const { rows } = day.instruments;
  const having = (state) => rows.filter((row) => ["wrong", "silent", "degraded"].find((one) => row.states.includes(one)) === state);
  const names = (some) => (some.length > 4 ? counted(some.length, "instrument") : listed(some.map((row) => row.name)));
  const states = ["wrong", "silent", "degraded"].filter((state) => having(state).length).map((state) => `${state}: ${names(having(state))}`);
  const days = unique(site.findings.flatMap((one) => Object.keys(one.days))).length;
  const found = site.findings.length;
  const verdict = found ? `${counted(found, "finding")}${site.days.length > 1 ? ` on ${days} of ${site.days.length} days` : ""}` : states.length ? "No finding, but some gaps" : "No fault found";
  const today = states.length ? `${states.join("; ")}.` : rows.length ? `${rows.length > 1 ? `all ${rows.length} instruments were` : "its instrument was"} working.` : "no instrument was judged.";
  $("verdict").classList.toggle("unwell", found + states.length > 0);
  $("verdict").replaceChildren(html("p", { class: "note" }, "Health"), html("strong", {}, verdict), html("p", {}, `On ${date}, ${today}`));
}

/** Pairs of a figure and its words. Maps are judged at validation sensors alone, each by the source that leads the page. */
function keyFigures({ maps, nowcasts }) {
  const figures = [];
  for (const quantity of [maps.some((row) => row.quantity === "ghi" && row.role === "validation") ? "ghi" : "dni", "power"]) {
    const held = maps.filter((row) => row.quantity === quantity && row.role === "validation" && row.point !== "spatial-average" && row.rmse != null);
    const source = held.toSorted(bySource)[0]?.source;
    const own = held.filter((row) => row.source === source);
    const mean = (of) => own.reduce((sum, row) => sum + row.n * of(row), 0) / own.reduce((sum, row) => sum + row.n, 0);
    const { symbol, size, digits } = unitOf(quantity === "power");
    const level = `${number(mean((row) => row.mean_observed) / size, digits)} ${symbol}`;
    const key = own.every((row) => row.rmse_minutes != null) ? "rmse_minutes" : "rmse";
    const words = `RMSE of ${bandName(quantity)}${key === "rmse" ? "" : "'s minute means"} by ${source}, at ${counted(own.length, quantity === "power" ? "meter" : "validation sensor")} with a mean of ${level}`;
    if (own.length) figures.push([`${number(Math.sqrt(mean((row) => row[key] ** 2)) / size, digits)} ${symbol}`, words]);
  }
  const fused = nowcasts.filter((row) => row.source === "fused");
  const [column, reference] = skillColumn(fused);
  const scored = fused.filter((row) => row[column] != null).sort((a, b) => rankOf(a.against) - rankOf(b.against) || b.n - a.n);
  const own = scored.filter((row) => row.against === scored[0].against).sort((a, b) => a.lead - b.lead);
  for (const row of unique([own[0], own.at(-1)]).filter(Boolean)) {
    const against = row.against.replace(/^(ghi|dni|dhi)/, (band) => band.toUpperCase()).replace(/ sensors\*$/, " inputs");
    figures.push([`${row[column] < -1 ? "< -100" : number(100 * row[column])} % skill`, `${duration(row.lead)} ahead, over ${reference} persistence, at ${against}`]);
  }
  return figures;
}
