// The view in the page's address, so that it can be linked to and Back returns to the last one.

/** Each <select> that the address holds, with what draws it. One that depends on another comes after it. */
const CHOICES = {
  sources: () => {},
  point: () => drawSeries(day),
  ahead: () => drawSeries(day),
  plant: () => drawPower(day),
  "power-lead": () => drawPower(day),
  period: () => drawScores(site, day),
  against: () => drawScores(site, day),
};

const address = (view) => `#${new URLSearchParams(view)}`;
const moment = (seconds) => `${stamp(seconds).replace(" ", "T")}Z`;

/** A stream's newest time is left out, so that the page follows it after a reload. */
function currentView() {
  const frame = day.frames[$("slider").value];
  const following = index.live && entry.date === newest(site).date && $("slider").value === $("slider").max;
  const chosen = Object.keys(CHOICES).filter((id) => $(id).selectedIndex > 0);
  return {
    site: site.id,
    ...(!following && { day: entry.date }),
    ...(frame && !following && { time: moment(frame.time) }),
    ...(pin && { pin: pin.join(",") }),
    ...Object.fromEntries(chosen.map((id) => [id, $(id).value])),
  };
}

/** Puts the view in the address, as a new `step` of the history or in place of the last. */
function remember(step = false, more = {}) {
  const wanted = address({ ...currentView(), ...more });
  if (wanted !== location.hash) history[step ? "pushState" : "replaceState"](null, "", wanted);
  for (const link of $("sections").children) link.href = address({ ...currentView(), section: link.dataset.section });
}

function choose(view) {
  for (const [id, draw] of Object.entries(CHOICES)) {
    const wanted = Math.max([...$(id).options].findIndex((option) => option.value === view.get(id)), 0);
    if (!$(id).options.length || wanted === $(id).selectedIndex) continue;
    $(id).selectedIndex = wanted;
    draw();
  }
  const place = view.get("pin")?.split(",").map(Number);
  pin = place?.length === 2 && place.every(Number.isFinite) ? place : null;
}

const sections = () => [...document.querySelectorAll("section[data-name]")].filter((section) => !section.closest("[hidden]"));

function showSection(name) {
  const section = sections().find((one) => one.id === `${name}-section`);
  if (!section) return;
  section.tabIndex = -1;
  section.focus({ preventScroll: true });
  section.scrollIntoView();
}

function sectionLink(section, text) {
  const link = html("a", { href: address({ ...currentView(), section }), "data-section": section }, text);
  link.onclick = (event) => {
    if (event.ctrlKey || event.metaKey || event.shiftKey) return;
    event.preventDefault();
    remember(true, { section });
    showSection(section);
  };
  return link;
}

/** Links that are there already stay, and so does the focus on one. */
function drawSections() {
  const known = new Map([...$("sections").children].map((link) => [link.dataset.section, link]));
  const links = sections().map(({ id, dataset }) => [id.replace("-section", ""), dataset.name]);
  if (String(links.map(([name]) => name)) !== String([...known.keys()])) $("sections").replaceChildren(...links.map((link) => sectionLink(...link)));
}
