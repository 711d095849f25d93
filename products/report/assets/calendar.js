// The days to choose from.

/** So many days are a row of buttons, and more are a calendar. */
const FEW_DAYS = 10;

/** The button that has the focus keeps it. */
function drawCalendar(days, current, open) {
  const focused = document.activeElement?.dataset.date;
  const few = days.length <= FEW_DAYS;
  $("calendar").classList.toggle("few", few);
  $("calendar").replaceChildren(...(few ? days.map((day) => dayButton(day, day.date, day.date === current, open)) : months(days, current, open)));
  $("calendar-section").hidden = days.length < 2;
  if (focused) $("calendar").querySelector(`[data-date="${focused}"]`)?.focus({ preventScroll: true });
}

function months(days, current, open) {
  const byDate = new Map(days.map((day) => [day.date, day]));
  return unique(days.map((day) => day.date.slice(0, 7))).map((month) => {
    const first = new Date(`${month}-01T00:00Z`);
    const length = new Date(Date.UTC(first.getUTCFullYear(), first.getUTCMonth() + 1, 0)).getUTCDate();
    const cells = Array.from({ length }, (_, k) => {
      const day = byDate.get(`${month}-${String(k + 1).padStart(2, "0")}`);
      return day ? dayButton(day, k + 1, day.date === current, open) : html("span", {}, k + 1);
    });
    cells[0].style.gridColumnStart = ((first.getUTCDay() + 6) % 7) + 1;
    const name = first.toLocaleDateString("en", { month: "long", year: "numeric", timeZone: "UTC" });
    return html("div", { class: "month" }, html("h3", {}, name), ...cells);
  });
}

function dayButton(day, text, isCurrent, open) {
  const sunshine = day.sunshine == null ? "" : `, ${number(100 * day.sunshine)} % of the clear sky's GHI`;
  const title = `${day.date}${sunshine}, ${counted(day.findings, "finding")}, ${number(day.rejects)} rejected`;
  const button = html("button", { type: "button", title, "aria-label": title, "data-date": day.date }, text);
  if (sunshine) {
    button.style.background = rgb(index.colours[Math.round(255 * Math.max(0, Math.min(day.sunshine, 1)))]);
    button.style.color = day.sunshine < 0.55 ? "#fff" : "#000";
  }
  if (isCurrent) button.setAttribute("aria-current", "date");
  button.classList.toggle("rejected", day.rejects > 0);
  button.classList.toggle("troubled", day.findings > 0);
  button.onclick = () => open(day.date);
  return button;
}
