// Says at the top of the report how old the site's newest result is.

const ASK_EVERY_MS = 3000;
const UNITS = [[86400, "days"], [3600, "hours"], [60, "minutes"]];
const line = Object.assign(document.createElement("p"), { id: "ages", role: "status" });
document.querySelector("header").after(line);

function describe({ id, age, flags }) {
  if (age === null) return `${id} has no result yet.`;
  const [seconds, unit] = UNITS.find(([seconds]) => age >= 2 * seconds) ?? [1, "s"];
  const flagged = flags.length ? `: ${flags.join(", ")}` : "";
  return `The newest result of ${id} is ${Math.max(Math.round(age / seconds), 0)} ${unit} old${flagged}.`;
}

while (true) {
  const { sites } = await fetch("v1/sites").then((answer) => answer.json()).catch(() => ({}));
  const chosen = document.getElementById("sites")?.value;
  const shown = sites?.filter(({ id }) => !chosen || id === chosen);
  line.textContent = shown?.map(describe).join(" ") ?? "The server does not answer, so this page is stale.";
  line.style.fontWeight = !shown || shown.some((one) => one.flags.length) ? "bold" : "";
  await new Promise((done) => setTimeout(done, ASK_EVERY_MS));
}
