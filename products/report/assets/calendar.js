// A month's grid for each month that has data.

function drawCalendar(days, current, open) {
  const byDate = new Map(days.map((day) => [day.date, day]));
  const months = unique(days.map((day) => day.date.slice(0, 7))).map((month) => {
    const first = new Date(`${month}-01T00:00Z`);
    const length = new Date(Date.UTC(first.getUTCFullYear(), first.getUTCMonth() + 1, 0)).getUTCDate();
    const cells = Array.from({ length }, (_, k) => {
      const day = byDate.get(`${month}-${String(k + 1).padStart(2, "0")}`);
      return day ? dayButton(day, day.date === current, open) : html("span", {}, k + 1);
    });
    cells[0].style.gridColumnStart = ((first.getUTCDay() + 6) % 7) + 1;
    const name = first.toLocaleDateString("en", { month: "long", year: "numeric", timeZone: "UTC" });
    return html("div", { class: "month" }, html("h3", {}, name), ...cells);
  });
  $("calendar").replaceChildren(...months);
  $("calendar-section").hidden = days.length < 2;
}

function dayButton(day, isCurrent, open) {
  const sunshine = day.sunshine == null ? "" : `, ${number(100 * day.sunshine)} % of the clear sky's GHI`;
  const title = `${day.date}${sunshine}, ${number(day.rejects)} rejected`;
  const button = html("button", { type: "button", title, "aria-label": title, "data-date": day.date }, Number(day.date.slice(8)));
  if (sunshine) {
    button.style.background = rgb(index.colours[Math.round(255 * Math.max(0, Math.min(day.sunshine, 1)))]);
    button.style.color = day.sunshine < 0.55 ? "#fff" : "#000";
  }
  if (isCurrent) button.setAttribute("aria-current", "date");
  button.classList.toggle("rejected", day.rejects > 0);
  button.onclick = () => open(day.date);
  return button;
}
