// The power of a plant or a block, its nowcast and its meter.

function drawPower(day) {
  $("power-section").hidden = !day.power.length;
  if (!day.power.length) return Plotly.purge($("power"));
  offer($("plant"), day.power.map((one) => one.point));
  const { now, nowcasts, meter } = day.power[$("plant").selectedIndex];
  offer($("power-lead"), nowcasts.map((one) => `+${duration(one.lead)}`));
  $("power-lead-label").hidden = !nowcasts.length;
  const ahead = nowcasts[$("power-lead").selectedIndex];
  const line = (one) => course(one.time, inUnit(one.value, powerUnit));
  const traces = [
    ...(ahead ? withInterval(converted(ahead, powerUnit), `nowcast, +${duration(ahead.lead)}`, powerUnit) : []),
    ...(meter ? [{ ...line(meter), name: `measured by ${plain(meter.name)}`, line: { color: "#1d2433", width: 3 } }] : []),
    { ...line(now), name: `from the ${plain(now.source)} maps`, line: { color: colourOf(now.source), width: 1.7 } },
  ];
  const doubts = Object.keys(DOUBTS).reduce((bits, flag) => bits | index.flags[flag], 0);
  const flagged = [now, ahead].filter(Boolean).flatMap((one) => one.time.map((time, k) => [time, one.value[k]]).filter((_, k) => one.flags[k] & doubts));
  if (flagged.length) {
    const [x, y] = [flagged.map(([time]) => stamp(time)), inUnit(flagged.map(([, value]) => value), powerUnit)];
    traces.push({ x, y, name: "flagged", mode: "markers", hoverinfo: "skip", marker: { color: "#e69f00", symbol: "x", size: 6 } });
  }
  const y = { title: `AC power, ${powerUnit.symbol}`, rangemode: "tozero", hoverformat: hoverformat(powerUnit) };
  plot("power", traces, { title: "UTC", type: "date" }, y, { hovermode: "x unified" });
  $("power-error").textContent = meter ? powerErrors(day, meter, now, ahead) : "These results name no meter for it, so its error is not known.";
}

/** A sentence on the RMSE of the lines that are drawn, at the instants at which the meter has a reading. */
function powerErrors(day, meter, now, ahead) {
  const measured = new Map(meter.time.map((time, k) => [time, meter.value[k]]));
  const compared = day.series.find((one) => one.point === meter.name)?.products;
  const errors = [[now, `the ${now.source} maps`, now.source, 0], ...(ahead ? [[ahead, `the nowcast ${duration(ahead.lead)} ahead`, "fused", ahead.lead]] : [])];
  const parts = errors.flatMap(([one, name, source, lead]) => {
    let pairs = one.time.map((time, k) => [one.value[k], measured.get(time)]).filter((pair) => pair.every((value) => value != null));
    // A meter that logs between the ticks is held against the product by the pipeline.
    const own = compared?.find((product) => product.source === source && product.lead === lead);
    if (!pairs.length && own) pairs = own.value.map((value, k) => [value, own.observed[k]]).filter(([value]) => value != null);
    if (!pairs.length) return [];
    const mean = (of) => pairs.reduce((sum, pair) => sum + of(...pair), 0) / pairs.length;
    const [rmse, level] = [Math.sqrt(mean((a, b) => (a - b) ** 2)), mean((_, b) => b)];
    const share = level > 0 ? ` (${number((100 * rmse) / level, 1)} %)` : "";
    return [`${number(rmse / powerUnit.size, powerUnit.digits)} ${powerUnit.symbol}${share} for ${name}`];
  });
  return parts.length ? `RMSE against the meter, at its instants: ${listed(parts)}.` : "The meter has no usable reading beside these values.";
}
