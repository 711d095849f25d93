// Making elements, and writing numbers and times. Users' text only ever becomes a text node.

const $ = (id) => document.getElementById(id);
const index = JSON.parse($("index").textContent);

function fill(node, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.append(...children);
  return node;
}

const html = (tag, attributes, ...children) => fill(document.createElement(tag), attributes, children);
const svg = (tag, attributes, ...children) =>
  fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

/** Gives a <select> these labels. Its choice stays if it is among them. */
function offer(select, labels) {
  const before = select.value;
  select.replaceChildren(...labels.map((label) => new Option(label, label)));
  if (labels.includes(before)) select.value = before;
}

const unique = (values) => [...new Set(values)];
const stamp = (seconds) => new Date(1000 * seconds).toISOString().slice(0, 19).replace("T", " ");
const clock = (seconds) => stamp(seconds).slice(11);
const duration = (seconds) => (seconds % 60 ? `${seconds} s` : seconds % 1800 || seconds < 3600 ? `${seconds / 60} min` : `${seconds / 3600} h`);
const counted = (count, word) => `${number(count)} ${word}${count === 1 ? "" : "s"}`;
const listed = (words) => new Intl.ListFormat("en-GB").format(words);
/** A sentence whose `code` is set as such. */
const sentence = (text) => text.split("`").map((part, k) => (k % 2 ? html("code", {}, part) : part));
const bandName = (band) => (band.startsWith("gti_") ? `GTI, ${band.slice(4)}` : band === "power" ? band : band.toUpperCase());
const rgb = (colour) => `rgb(${colour.join(" ")})`;
const number = (value, digits = 0) =>
  value?.toLocaleString("en", { signDisplay: "negative", minimumFractionDigits: digits, maximumFractionDigits: digits }) ?? "";
