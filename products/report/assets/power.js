// The power of a plant or a block, and its nowcast.

function drawPower(day) {
  $("power-section").hidden = !day.power.length;
  if (!day.power.length) return Plotly.purge($("power"));
  offer($("plant"), day.power.map((one) => one.point));
  const { now, nowcasts } = day.power[$("plant").selectedIndex];
  offer($("power-lead"), nowcasts.map((one) => `+${duration(one.lead)}`));
  $("power-lead-label").hidden = !nowcasts.length;
  const ahead = nowcasts[$("power-lead").selectedIndex];
  const traces = [
    ...(ahead ? withInterval(ahead, `nowcast, +${duration(ahead.lead)}`) : []),
    { ...course(now.time, now.value), name: `from the ${plain(now.source)} maps`, line: { color: colourOf(now.source), width: 2 } },
  ];
  plot("power", traces, { title: "UTC", type: "date" }, { title: "AC power, MW", rangemode: "tozero" }, { hovermode: "x unified" });
}
