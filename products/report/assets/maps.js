// All that follows the time slider.

/** Flags that put a map in doubt, and those that only tell how it was made. */
const DOUBTS = {
  weak_reference: "its reference images are lacking or do not fit, or the radiometers contradict it",
  assumed_height: "the clouds' height is assumed, so the shadows' size and speed are a guess",
};
const REMARKS = { low_sun: "the sun is low", decomposed: "DNI is modelled from GHI", modelled_dhi: "DHI is modelled" };

/** Says what is flagged on an `item` above its `panels`, and marks those if it is in doubt. */
function showFlags(id, panels, item, more, frame) {
  const told = (words) => Object.keys(words).filter((flag) => item?.flags?.[flag] >= 0.5).map((flag) => words[flag]);
  const doubts = [...told(DOUBTS), ...more];
  const some = frame.failed.length > 4 ? [...frame.failed.slice(0, 3), `${frame.failed.length - 3} more`] : frame.failed;
  const parts = [
    doubts.length ? `⚠ Flagged: ${doubts.join("; ")}.` : "",
    some.length ? `Silent or wrong at this time: ${listed(some)}.` : "",
    told(REMARKS).length ? `Note that ${listed(told(REMARKS))}.` : "",
  ].filter(Boolean);
  $(id).textContent = parts.join(" ") || (item ? "No flag at this time." : "There is none at this time.");
  $(id).classList.toggle("flagged", doubts.length + some.length > 0);
  for (const panel of panels) panel.node.classList.toggle("flagged", doubts.length > 0);
}

class Scene {
  constructor(day) {
    this.day = day;
    const tops = day.frames.flatMap((frame) => [
      ...Object.values(frame.maps).flatMap((map) => Object.values(map.bands)),
      ...(frame.nowcast?.leads.map((one) => one.dni) ?? []),
    ]);
    this.top = 100 * Math.ceil(Math.max(1, ...tops.map((picture) => picture?.top ?? 0)) / 100);
    for (const ends of document.querySelectorAll(".ends")) {
      ends.replaceChildren(...["0", `${this.top / 2}`, `${this.top} W/m²`].map((text) => html("span", {}, text)));
    }
    offer($("sources"), day.sources.map((source) => source.name));
    $("sources-label").hidden = day.sources.length < 2;
    $("timed").hidden = !day.frames.length;

    const bands = unique(day.sources.flatMap((source) => source.bands)).filter((band) => band !== "flags");
    this.ortho = day.frames.some((frame) => frame.orthoimage) && new Panel("Orthoimage", true);
    this.shadows = day.sources.length > 0 && new Panel("Shadows", true);
    this.bands = bands.map((band) => [band, new Panel(bandName(band), true)]);
    const leads = unique(day.frames.flatMap((frame) => frame.nowcast?.leads.map((one) => one.lead) ?? []));
    this.leads = leads.map((lead) => [lead, new Panel(`+${duration(lead)}`, true)]);
    const cameras = unique(day.frames.flatMap((frame) => Object.keys(frame.sky))).sort();
    this.skies = cameras.map((camera) => [camera, new Panel(camera), new Panel("Mask")]);

    const place = (id, section, panels) => {
      $(id).replaceChildren(...panels.filter(Boolean).map((panel) => panel.node));
      $(section).hidden = !$(id).children.length;
    };
    place("maps", "maps-section", this.shadows ? [this.ortho, this.shadows, ...this.bands.map((pair) => pair[1])] : []);
    place("nowcasts", "nowcast-section", this.leads.map((pair) => pair[1]));
    place("skies", "sky-section", this.skies.flatMap((three) => three.slice(1)));
  }

  /** Resolves once every picture of the frame is drawn. */
  show(frame) {
    return Promise.all([...this.showMaps(frame), ...this.showNowcast(frame), ...this.showSkies(frame)]);
  }

  *showMaps(frame) {
    const { day } = this;
    const source = day.sources.find((one) => one.name === $("sources").value);
    if (!source) return;
    const map = frame.maps[source.name];
    const older = (item) => (item && item.time !== frame.time ? clock(item.time) : "");
    const own = frame.motion.filter((motion) => motion.source === source.name);
    const motions = own.length ? own : frame.motion.slice(0, 1);
    const words = motions.map(
      (one) => `${number(one.speed, 1)} m/s towards ${number(one.direction)}°` + (!one.height ? "" : one.assumed ? ` if the clouds are at the assumed ${number(one.height)} m` : ` at ${number(one.height)} m`),
    );
    $("motion").textContent = words.length ? `→ a minute's motion (${motions[0].source}): ${words.join("; ")}` : "motion unknown";
    for (const panel of [this.ortho, this.shadows, ...this.bands.map((pair) => pair[1])].filter(Boolean)) {
      panel.annotate(source.half, day.places, motions);
    }
    const more = [
      ...(source.name === "shadow" && map?.time === frame.time && frame.reasons.length ? [`the cause is ${listed(frame.reasons)}`] : []),
      ...(map && frame.time - map.time > 60 && frame.failed.length ? [`it is an old map, of ${clock(map.time)}`] : []),
      ...(source.name === "shadow" && map?.flags?.interpolated >= 0.1 && frame.failed.length ? [`no camera saw ${number(100 * map.flags.interpolated)} % of it`] : []),
    ];
    showFlags("map-flags", [this.shadows, ...this.bands.map((pair) => pair[1])], map, more, frame);
    if (this.ortho) yield this.ortho.show(day.images[frame.orthoimage?.picture?.image], older(frame.orthoimage));
    yield this.shadows.show(day.images[map?.bands.flags?.image], older(map), Object.values(SHADOWS));
    for (const [band, panel] of this.bands) yield panel.showIrradiance(day, map?.bands[band], older(map), this.top);
  }

  *showNowcast(frame) {
    const { nowcast } = frame;
    const blind = nowcast?.flags.interpolated === 1 ? ["no instrument has seen the clouds that it forecasts"] : [];
    showFlags("nowcast-flags", this.leads.map((pair) => pair[1]), nowcast, frame.failed.length ? blind : [], frame);
    $("issued").textContent = nowcast ? `${nowcast.source}, issued at ${clock(nowcast.time)}` : "";
    for (const [lead, panel] of this.leads) {
      if (nowcast) panel.annotate(nowcast.half, this.day.places, []);
      const picture = nowcast?.leads.find((one) => one.lead === lead)?.dni;
      yield panel.showIrradiance(this.day, picture, nowcast && `for ${clock(nowcast.time + lead)}`, this.top);
    }
  }

  *showSkies(frame) {
    for (const [camera, photo, mask] of this.skies) {
      const seen = Object.hasOwn(frame.sky, camera) ? frame.sky[camera] : undefined;
      const cover = seen?.cover == null ? "" : `${number(100 * seen.cover)} % cloud`;
      yield photo.show(this.day.images[seen?.sky?.image], seen && clock(seen.time));
      yield mask.show(this.day.images[seen?.clouds?.image], cover, Object.values(CLOUDS));
    }
  }
}

document.documentElement.style.setProperty("--ramp", `linear-gradient(90deg, ${index.colours.map(rgb)})`);
const patches = (colours) =>
  Object.entries(colours).map(([name, colour]) => html("span", {}, html("i", { class: "dot patch", style: `background: ${rgb(colour)}` }), name));
$("sky-legend").append(...patches(CLOUDS));
$("shadow-legend").append("Shadows:", ...patches(SHADOWS));
