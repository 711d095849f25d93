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

/** Opens a day of `site`. `pick` gives the number of the frame to show, and `view` what else to choose. */
async function open(date, pick = (frames) => (index.live ? frames.length - 1 : frames.length >> 1), view = null) {
  const wanted = (opening = site.days.find((one) => one.date === date));
  const loaded = await load(wanted);
  if (wanted !== opening) return;
  [entry, day] = [wanted, loaded];
  document.title = $("title").textContent = `${site.id}, ${date}`;
  $("main").hidden = Boolean(entry.empty);
  $("status").textContent = entry.empty ? "There are no results in this period." : "";
  choosePowerUnit(day);
  drawSummary(site, day, date);
  drawCalendar(site.days, date, (other) => visit(open(other)));
  scene = new Scene(day);
  $("slider").max = Math.max(day.frames.length - 1, 0);
  $("slider").value = pick(day.frames);
  drawSeries(day);
  $("series").removeAllListeners?.("plotly_click");
  $("series").on?.("plotly_click", ({ points }) => goTo(Date.parse(`${points[0].x.replace(" ", "T")}Z`) / 1000));
  drawPower(day);
  drawScores(site, day);
  drawInputs(day);
  drawFindings(site, date);
  drawHealth(day);
  drawTrough(day);
  if (view) choose(view);
  await showFrame();
  drawSections();
  document.body.dataset.day = date;
}

async function showFrame() {
  const frame = day.frames[$("slider").value];
  if (!frame) return;
  $("clock").value = clock(frame.time);
  $("slider").setAttribute("aria-valuetext", clock(frame.time));
  markTime(frame.time);
  await Promise.all([scene.show(frame), showTrough(day, frame), showPin(day, frame)]);
  if (frame === day.frames[$("slider").value]) document.body.dataset.time = frame.time;
}

const frameAt = (frames, time) => Math.max(frames.findLastIndex((frame) => frame.time <= time), 0);

function goTo(time) {
  $("slider").value = frameAt(day.frames, time);
  showFrame();
  remember();
}

async function play() {
  const run = (playing = playing ? null : {});
  $("play").textContent = run ? "Pause" : "Play";
  while (run && run === playing) {
    $("slider").value = (Number($("slider").value) + 1) % (day.frames.length || 1);
    await Promise.all([showFrame(), new Promise((done) => setTimeout(done, FRAME_MS))]);
  }
  if (!playing) remember();
}

const newest = (one) => one.days.findLast((other) => other.lit) ?? one.days.at(-1);

/** The chosen site's latest day with daylight. */
function openSite() {
  site = index.sites[$("sites").selectedIndex];
  return open(newest(site).date);
}

/** Opens what the address names, and the usual view for whatever it does not, or names wrongly. */
async function openAddress() {
  const view = new URLSearchParams(location.hash.slice(1));
  $("sites").selectedIndex = Math.max(index.sites.findIndex((one) => one.id === view.get("site")), 0);
  site = index.sites[$("sites").selectedIndex];
  const named = site.days.find((one) => one.date === view.get("day"));
  const time = named && Date.parse(view.get("time")) / 1000;
  await open((named ?? newest(site)).date, time ? (frames) => frameAt(frames, time) : undefined, view);
  if (view.has("day") && !named) $("status").textContent = `This page has no results for ${view.get("day")}, and shows ${entry.date}.`;
  showSection(view.get("section"));
}

/** Makes a step in the browser's history of what is being opened. */
const visit = (opened) => opened.then(() => remember(true), complain);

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
  if (!entry?.empty) $("status").textContent = index.sites.length ? "" : "Waiting for the first tables.";
  if (!index.sites.length) return;
  if (!entry) return openAddress();
  const atEnd = entry.date === newest(site).date && $("slider").value === $("slider").max;
  site = index.sites[$("sites").selectedIndex];
  const next = atEnd ? newest(site) : site.days.find((one) => one.date === entry.date);
  if (!next || next.stamp === entry.stamp || opening !== entry) return;
  const time = day.frames[$("slider").value]?.time;
  return open(next.date, atEnd ? undefined : (frames) => frameAt(frames, time));
}

$("slider").oninput = showFrame;
$("play").onclick = play;
$("sites").onchange = () => visit(openSite());
$("slider").onchange = () => remember();
$("unpin").onclick = () => (setPin(null), $("maps").querySelector(".picture").focus());
for (const [id, draw] of Object.entries(CHOICES)) $(id).onchange = () => (draw(), showFrame(), remember());
onpopstate = () => entry && openAddress().catch(complain);
$("abridged").hidden = !index.abridged;

while (index.live) {
  await follow().catch((error) => ((opening = entry), complain(error)));
  await new Promise((done) => setTimeout(done, ASK_EVERY_MS));
}
offerSites();
await openAddress();
