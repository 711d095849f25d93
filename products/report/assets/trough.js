// A trough field under each controller: its collectors' temperatures under the shadows, and its outlet.

const CONTROLLER_COLOURS = { usual: "#5b6475", classes: "#e69f00", nowcast: "#0072b2" };
const DEFOCUSED_BELOW = 90;
let troughPanels = [];

function drawTrough({ trough, sources }) {
  const section = $("trough-section");
  for (const chart of section.querySelectorAll(".chart")) Plotly.purge(chart);
  section.replaceChildren();
  section.hidden = !trough;
  troughPanels = [];
  if (!trough) return;

  const half = sources.find((one) => one.name === trough.source)?.half;
  const reach = half ?? 1.1 * trough.collectors.flat().reduce((a, b) => Math.max(a, Math.abs(b)), 1);
  const at = (east, north) => [(50 * east) / reach, (-50 * north) / reach];
  const width = Math.min(1.5, 600 / reach);
  troughPanels = trough.controllers.map((controller) => {
    const panel = new Panel(controller.name);
    panel.annotate(reach, [], []);
    const rows = trough.collectors.map(([x1, y1, x2, y2]) =>
      svg("path", { d: `M${at(x1, y1)}L${at(x2, y2)}`, "stroke-width": width }),
    );
    const sensors = trough.pyrheliometers.map((place) => {
      const [cx, cy] = at(...place);
      return svg("circle", { cx, cy, r: 0.9, class: "held", "stroke-width": 0.4 });
    });
    panel.overlay.prepend(...rows, ...sensors);
    return { controller, panel, rows };
  });

  const ramp = html("i", { class: "ramp", style: `background: linear-gradient(90deg, ${trough.colours.map(rgb)})` });
  const ends = [number(trough.scale[0]), `${number(trough.scale[1])} °C`].map((text) => html("span", {}, text));
  const range = html("span", { style: "display: flex; justify-content: space-between" }, ...ends);
  const panels = { class: "panels", style: "grid-template-columns: repeat(auto-fit, minmax(min(300px, 80vw), 1fr))" };
  section.append(
    html("h2", {}, "Trough field ", html("small", {}, `simulated under the ${trough.source} maps`)),
    html("div", panels, ...troughPanels.map(({ panel }) => panel.node)),
    html(
      "div",
      { class: "legend" },
      html("span", { class: "scale" }, ramp, range),
      html("span", {}, "The colour is the oil at a collector's end. A dashed collector is defocused, and grey ground is shaded."),
      html("span", {}, html("i", { class: "dot held" }), "pyrheliometer"),
    ),
    html("div", { class: "pair" }, ...["outlet", "flow"].map((name) => html("div", { id: `trough-${name}`, class: "chart" }))),
    table("What each controller earns", trough.summary, [
      ["controller", "controller"], ["revenue, €", "revenue", 0], ["gain, %", "gain_percent", 2], ["heat, MWh", "heat", 1],
      ["defocused, %", "defocused_percent", 1], ["mean outlet, °C", "outlet_mean", 1], ["lowest", "outlet_low", 0],
      ["highest", "outlet_high", 0], ["hours", "hours", 1], ["without its products, %", "fallback_percent", 0],
    ]),
    html("p", { class: "note" }, "A gain counts the heat that is left in the field as sold, and says little over an hour or less."),
  );
  const design = { type: "line", xref: "paper", x0: 0, x1: 1, y0: trough.design, y1: trough.design, line: { color: "#a3aab8", width: 1, dash: "dot" } };
  for (const [key, title, shapes] of [["outlet", "outlet, °C", [design]], ["flow", "flow, kg/s", []]]) {
    const traces = trough.controllers.map((one) => ({ ...course(one.time, one[key]), name: one.name, line: { color: CONTROLLER_COLOURS[one.name] } }));
    plot(`trough-${key}`, traces, { title: "UTC", type: "date" }, { title }, { hovermode: "x unified", shapes });
  }
}

/** Resolves once the field is drawn as it was at the frame's time. */
function showTrough(day, frame) {
  if (!day.trough) return;
  const { source, colours, scale } = day.trough;
  const picture = frame.maps[source]?.bands.dni;
  const top = day.frames.reduce((most, one) => Math.max(most, one.maps[source]?.bands.dni?.top ?? 0), 1);
  const greys = picture && index.colours.map((_, code) => Array(3).fill(120 + (0.5 * code * picture.top) / top));
  const colour = (celsius) => {
    const share = Math.max(0, Math.min(1, (celsius - scale[0]) / (scale[1] - scale[0])));
    return rgb(colours[Math.round(share * (colours.length - 1))]);
  };
  return Promise.all(
    troughPanels.map(({ controller, panel, rows }) => {
      const state = controller.states[frame.time];
      rows.forEach((row, k) => {
        row.setAttribute("stroke", state ? colour(state.temperatures[k]) : "#a3aab8");
        row.setAttribute("stroke-dasharray", state?.focus[k] < DEFOCUSED_BELOW ? "0.9 0.7" : "none");
      });
      const remark = state ? `outlet ${number(state.outlet)} °C at ${clock(state.time)}` : "not run at this time";
      return panel.show(day.images[picture?.image], remark, greys, picture?.top);
    }),
  );
}
