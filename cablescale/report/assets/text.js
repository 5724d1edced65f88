// Numbers and times as text, and elements that hold text. Nothing on the page is ever parsed as HTML.

const find = (selector) => document.querySelector(selector);
const findAll = (selector) => [...document.querySelectorAll(selector)];

function element(tag, properties = {}, ...children) {
  const node = Object.assign(document.createElement(tag), properties);
  node.append(...children);
  return node;
}

function onActivate(node, action) {
  node.addEventListener("click", action);
  node.addEventListener("keydown", (press) => press.key === "Enter" && action());
}

function fixed(value, decimals) {
  if (value === null) return "";
  return value.toLocaleString("en-US", { minimumFractionDigits: decimals, maximumFractionDigits: decimals });
}

const plain = (value) => String(Number(value.toPrecision(10)));
const compact = (value) => value.toLocaleString("en-US", { notation: "compact", maximumSignificantDigits: 2 });
const scoreText = (score) => fixed(score, score < 100 ? 1 : 0);
const kmText = (metres) => fixed(metres / 1000, 3);
const timeText = (ms, length = 19) => new Date(ms).toISOString().replace("T", " ").slice(0, length);

function durationText(ms) {
  const units = [[864e5, "d"], [36e5, "h"], [6e4, "min"]];
  const [size, unit] = units.find(([size]) => ms >= 2 * size) ?? [1000, "s"];
  return `${fixed(ms / size, ms < 1000 ? 2 : 1)} ${unit}`;
}

// Milliseconds since 1970 from "2024-03-01", "2024-03-01 12:00" and so on, always in UTC; NaN for anything else.
// As the end of a range, a date alone means the end of that day.
function parseTime(text, isEnd) {
  const match = /^(\d{4}-\d\d-\d\d)(?:[ T](\d\d:\d\d(?::\d\d(?:\.\d+)?)?))?Z?$/.exec(text.trim());
  return match ? Date.parse(`${match[1]}T${match[2] ?? (isEnd ? "23:59:59.999" : "00:00")}Z`) : NaN;
}

function eventText(event) {
  const speed = event.ground_speed_mps ?? event.speed_mps;
  return [
    `${event.kind} at ${kmText(event.peak_m)} km`,
    `score ${scoreText(event.score)}`,
    event.range_m !== null && `within ${fixed(event.range_m, 0)} m`,
    speed !== null && `${fixed(speed, 1)} m/s`,
    vesselOf(event),
  ].filter(Boolean).join(", ");
}

const mmsiText = (mmsi) => (mmsi === null ? "" : String(mmsi).padStart(9, "0"));
const vesselText = (name, mmsi) => name || (mmsi === null ? "" : `MMSI ${mmsiText(mmsi)}`);
const vesselOf = (event) => (event.unidentified ? "unidentified" : vesselText(event.vessel_name, event.vessel_mmsi));

function showTooltip(pointer, text) {
  const tooltip = find("#tooltip");
  tooltip.hidden = !text;
  tooltip.textContent = text;
  tooltip.style.left = `${Math.max(4, Math.min(pointer.clientX + 14, innerWidth - tooltip.offsetWidth - 20))}px`;
  tooltip.style.top = `${Math.min(pointer.clientY + 16, innerHeight - tooltip.offsetHeight - 4)}px`;
}
