// Which day and time are shown, the player, and following a stream.

const FRAME_MS = 200;
const ASK_EVERY_MS = 3000;
let site, entry, day, scene, opening, playing;

async function answer(path) {
  const response = await fetch(path);
  if (!response.ok) throw new Error(await response.text());
  return response;
}

async function load(one) {
  const packed = index.live
    ? await (await answer(`day?${new URLSearchParams({ site: site.id, date: one.date })}`)).blob()
    : new Blob([Uint8Array.from(atob($(`day-${one.block}`).textContent), (letter) => letter.charCodeAt(0))]);
  return new Response(packed.stream().pipeThrough(new DecompressionStream("gzip"))).json();
}

/** Opens a day of `site`. `pick` gives the number of the frame to show. */
async function open(date, pick = (frames) => (index.live ? frames.length - 1 : frames.length >> 1)) {
  const wanted = (opening = site.days.find((one) => one.date === date));
  const loaded = await load(wanted);
  if (wanted !== opening) return;
  [entry, day] = [wanted, loaded];
  const degrees = (value, signs) => `${Math.abs(value).toFixed(4)}° ${signs[Number(value < 0)]}`;
  document.title = $("title").textContent = `${site.id}, ${date}`;
  $("subtitle").textContent = `${degrees(site.latitude, "NS")}, ${degrees(site.longitude, "EW")}. Times are UTC.`;
  $("main").hidden = false;
  drawCalendar(site.days, date, (other) => open(other).catch(complain));
  scene = new Scene(day);
  $("slider").max = Math.max(day.frames.length - 1, 0);
  $("slider").value = pick(day.frames);
  drawSeries(day);
  $("series").removeAllListeners?.("plotly_click");
  $("series").on?.("plotly_click", ({ points }) => goTo(Date.parse(`${points[0].x.replace(" ", "T")}Z`) / 1000));
  drawPower(day);
  drawScores(site, day);
  drawInputs(day);
  drawFindings(day);
  drawTrough(day);
  await showFrame();
  document.body.dataset.day = date;
}

async function showFrame() {
  const frame = day.frames[$("slider").value];
  if (!frame) return;
  $("clock").value = clock(frame.time);
  $("slider").setAttribute("aria-valuetext", clock(frame.time));
  markTime(frame.time);
  await Promise.all([scene.show(frame), showTrough(day, frame)]);
  if (frame === day.frames[$("slider").value]) document.body.dataset.time = frame.time;
}

const frameAt = (frames, time) => Math.max(frames.findLastIndex((frame) => frame.time <= time), 0);

function goTo(time) {
  $("slider").value = frameAt(day.frames, time);
  showFrame();
}

async function play() {
  const run = (playing = playing ? null : {});
  $("play").textContent = run ? "Pause" : "Play";
  while (run && run === playing) {
    $("slider").value = (Number($("slider").value) + 1) % (day.frames.length || 1);
    await Promise.all([showFrame(), new Promise((done) => setTimeout(done, FRAME_MS))]);
  }
}

/** The chosen site's latest day with daylight. */
function openSite() {
  site = index.sites[$("sites").selectedIndex];
  $("calendar-section").open = site.days.length > 7;
  return open((site.days.findLast((one) => one.lit) ?? site.days.at(-1)).date);
}

function offerSites() {
  offer($("sites"), index.sites.map((one) => one.id));
  $("sites-label").hidden = index.sites.length < 2;
}

function complain(error) {
  $("status").textContent = `This page is not up to date: ${error.message}`;
}

/** A reader who is at the newest frame is taken along. Any other stays where they are. */
async function follow() {
  index.sites = (await (await answer("index")).json()).sites;
  offerSites();
  $("status").textContent = index.sites.length ? "" : "Waiting for the first tables.";
  if (!index.sites.length) return;
  if (!entry) return openSite();
  const newest = (one) => one.days.findLast((other) => other.lit) ?? one.days.at(-1);
  const atEnd = entry.date === newest(site).date && $("slider").value === $("slider").max;
  site = index.sites[$("sites").selectedIndex];
  const next = atEnd ? newest(site) : site.days.find((one) => one.date === entry.date);
  if (!next || next.stamp === entry.stamp || opening !== entry) return;
  const time = day.frames[$("slider").value]?.time;
  return open(next.date, atEnd ? undefined : (frames) => frameAt(frames, time));
}

$("slider").oninput = $("sources").onchange = showFrame;
$("play").onclick = play;
$("sites").onchange = () => openSite().catch(complain);
$("point").onchange = $("ahead").onchange = () => (drawSeries(day), showFrame());
$("plant").onchange = $("power-lead").onchange = () => drawPower(day);
$("period").onchange = $("against").onchange = () => drawScores(site, day);
$("abridged").hidden = !index.abridged;

while (index.live) {
  await follow().catch((error) => ((opening = entry), complain(error)));
  await new Promise((done) => setTimeout(done, ASK_EVERY_MS));
}
offerSites();
await openSite();
