// What both pages use. Text goes into a page only as text nodes.
const DATA = JSON.parse(document.getElementById("data").textContent);
const MARKET = { zone: "UTC", offset_ms: 0, differences: false, multiplied: [], ...DATA };
const byId = (id) => document.getElementById(id);

function element(tag, className, ...children) {
  const node = document.createElement(tag);
  if (className) node.className = className;
  node.append(...children.filter((child) => child != null));
  return node;
}

// A format takes a value, and how many more digits than usual to show.
const orDash = (format) => (value, more = 0) => (value == null ? "–" : format(value, more));
const figures = (value, count) => value.toLocaleString("en-US", { maximumSignificantDigits: count });
const percent = orDash((value, more) => (100 * value).toFixed(1 + more) + "%");
const ratio = orDash((value, more) => (value && Math.abs(value) < 0.01 ? figures(value, 2 + more) : value.toFixed(3 + more)));
const whole = orDash((value) => Math.round(value).toLocaleString("en-US"));
const money = orDash((value) => (Math.abs(value) < 100 ? figures(value, 3) : whole(value)));
const vol = orDash((value, more) => (MARKET.differences ? figures(value, 3 + more) : percent(value, more + (value < 0.01))));
const age = orDash((s) => (s < 10 ? s.toFixed(1) + " s" : s < 120 ? s.toFixed(0) + " s" : s < 7200 ? (s / 60).toFixed(0) + " min" : (s / 3600).toFixed(1) + " h"));
const pairName = (row) => (row.hedge == null ? row.asset : `${row.asset} on ${row.hedge}`);
const pill = (kind, word) => element("span", `pill ${kind}`, (word || kind).replace("_", " "));

// Enough to tell the ends of the interval from the value and from each other.
function digitsFor(row, name, format) {
  const values = [...new Set([row[name + "_lo"], row[name], row[name + "_hi"]].filter((v) => v != null))];
  return [0, 1, 2, 3, 4].find((more) => new Set(values.map((v) => format(v, more))).size === values.length) ?? 5;
}
const exact = (row, name, format) => format(row[name], digitsFor(row, name, format));
const band = (row, name, format) => (row[name + "_lo"] == null ? "" : ["_lo", "_hi"].map((end) => format(row[name + end], digitsFor(row, name, format))).join(" to "));
const bandedTile = (label, row, name, format) => tile(label, exact(row, name, format), band(row, name, format));

// An instant, as what the market's clocks read then.
const offsets = new Map();
function local(time) {
  const ms = new Date(time).getTime(), key = `${MARKET.zone} ${Math.floor(ms / 9e5)}`;
  if (MARKET.offset_ms != null) return ms + MARKET.offset_ms;
  if (!offsets.has(key)) offsets.set(key, Date.parse(new Date(ms).toLocaleString("sv-SE", { timeZone: MARKET.zone }).replace(" ", "T") + "Z") - Math.floor(ms / 1000) * 1000);
  return ms + offsets.get(key);
}
const moment = (time) => new Date(local(time)).toISOString().slice(0, 19).replace("T", " ");
const zoneName = () => MARKET.zone.split("/").at(-1).replaceAll("_", " ");

function tile(label, value, note) {
  return element("div", "tile", element("span", "label", label), element("b", "", value), element("span", "note", note || ""));
}

function showCaution(node, text) {
  node.hidden = !text;
  node.textContent = text ? `Caution: ${text}` : "";
}

function explanation(row) {
  const parts = [];
  const noise = (value) => (!value ? "none found" : MARKET.differences ? figures(value, 2) : figures(1e4 * value, 2) + " bp");
  if (row.asset_noise != null) parts.push(`noise per tick: ${row.asset} ${noise(row.asset_noise)}` + (row.hedge_noise == null ? "" : `, ${row.hedge} ${noise(row.hedge_noise)}`));
  const lag = Math.abs(row.lag_s);
  if (lag) parts.push(`${row.asset} ${row.lag_s > 0 ? "follows" : "leads"} by about ${lag < 1 ? figures(1000 * lag, 2) + " ms" : age(lag)}`);
  if (row.jump) parts.push(`jumps are ${percent(Math.max(row.asset_jump_share, row.hedge_jump_share || 0))} of the variance`);
  return parts.join(" · ");
}
