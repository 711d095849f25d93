// A place that is pinned on the maps: its values, its series over the day, and its nowcast.

/** Metres east and north, or null. */
let pin = null;
/** The day's values at the pin by the number of the picture, and what they are `of`. */
let pinned = {};
const ARROWS = { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowUp: [0, 1], ArrowDown: [0, -1], Enter: [0, 0], " ": [0, 0] };

function setPin(place) {
  pin = place?.map(Math.round) ?? null;
  showFrame();
  remember();
}

/** A key moves the pin by a fortieth of the map's side, and with Shift by a fifth of that. */
function movePin(event, half) {
  if (event.key === "Escape") return setPin(null);
  if (!Object.hasOwn(ARROWS, event.key) || event.altKey || event.ctrlKey || event.metaKey) return;
  event.preventDefault();
  const step = Math.max(half / (event.shiftKey ? 100 : 20), 1);
  setPin(ARROWS[event.key].map((way, k) => Math.max(-half, Math.min(half, (pin?.[k] ?? 0) + way * step))));
}

async function readPicture(url, top, half, place) {
  const image = Object.assign(new Image(), { src: url });
  await image.decode();
  const context = new OffscreenCanvas(image.width, image.height).getContext("2d", { willReadFrequently: true });
  context.drawImage(image, 0, 0);
  return valueAt(context.getImageData(0, 0, image.width, image.height).data, image.width, top, half, place);
}

async function showPin(day, frame) {
  const source = day.sources.find((one) => one.name === $("sources").value);
  $("unpin").hidden = $("pin-chart").hidden = !pin || !source;
  if (!pin || !source) return ($("pinned").textContent = "Click or tap a map to pin a place, or move to it with Tab and use the arrow keys.");
  if (pinned.day !== day || pinned.pin !== pin) pinned = { day, pin, values: new Map() };
  const own = pinned;
  const read = (picture, half) => {
    const key = `${picture?.image} ${picture?.top} ${half}`;
    if (picture && !own.values.has(key)) own.values.set(key, readPicture(day.images[picture.image], picture.top, half, own.pin));
    return own.values.get(key) ?? null;
  };
  const turn = (own.turn = {});
  const maps = [...new Map(day.frames.map((one) => one.maps[source.name]).filter(Boolean).map((map) => [map.time, map])).values()];
  const { nowcast } = frame;
  const [dni, ghi, ahead, present] = await Promise.all([
    ...["dni", "ghi"].map((band) => Promise.all(maps.map((map) => read(map.bands[band], source.half)))),
    Promise.all((nowcast?.leads ?? []).map((one) => read(one.dni, nowcast.half))),
    Promise.all(["dni", "ghi"].map((band) => read(frame.maps[source.name]?.bands[band], source.half))),
  ]);
  if (own !== pinned || turn !== own.turn || own.pin !== pin) return;

  const way = (metres, words) => `${number(Math.abs(metres))} m ${words[Number(metres < 0)]}`;
  const values = present[0] == null ? "no map there at this time" : `DNI ≈ ${number(present[0])} and GHI ≈ ${number(present[1])} W/m²`;
  $("pinned").setAttribute("aria-live", playing ? "off" : "polite");
  $("pinned").textContent = `Pinned ${way(pin[0], ["east", "west"])} and ${way(pin[1], ["north", "south"])}: ${values}.`;
  const times = maps.map((map) => map.time);
  const traces = [
    { ...course(times, dni), name: `DNI by the ${plain(source.name)} maps`, line: { color: "#d55e00" } },
    { ...course(times, ghi), name: "GHI", line: { color: "#5b6475", width: 1.2 } },
  ];
  if (nowcast) {
    const x = nowcast.leads.map(({ lead }) => stamp(nowcast.time + lead));
    traces.push({ x, y: ahead, name: `nowcast of DNI from ${clock(nowcast.time)}`, mode: "lines+markers", line: { color: SOURCE_COLOURS.fused, dash: "dot" } });
  }
  await plot("pin-chart", traces, { title: "UTC", type: "date" }, { title: "at the pin, W/m²", rangemode: "tozero" }, { hovermode: "x unified", shapes: [cursorAt(frame.time)] });
}
