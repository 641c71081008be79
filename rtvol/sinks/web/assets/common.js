// What both pages use. Text goes into a page only as text nodes.
const DATA = JSON.parse(document.getElementById("data").textContent);
const byId = (id) => document.getElementById(id);

function element(tag, className, ...children) {
  const node = document.createElement(tag);
  if (className) node.className = className;
  node.append(...children.filter((child) => child != null));
  return node;
}

const orDash = (format) => (value) => (value == null ? "–" : format(value));
const percent = orDash((value) => (100 * value).toFixed(1) + "%");
const ratio = orDash((value) => value.toFixed(3));
const whole = orDash((value) => Math.round(value).toLocaleString("en-US"));
const age = orDash((s) => (s < 10 ? s.toFixed(1) + " s" : s < 120 ? s.toFixed(0) + " s" : s < 7200 ? (s / 60).toFixed(0) + " min" : (s / 3600).toFixed(1) + " h"));
const band = (row, name, format) => (row[name + "_lo"] == null ? "" : `${format(row[name + "_lo"])} to ${format(row[name + "_hi"])}`);
const moment = (time) => new Date(time).toISOString().slice(0, 19).replace("T", " ");
const pairName = (row) => (row.hedge == null ? row.asset : `${row.asset} on ${row.hedge}`);

function tile(label, value, note) {
  return element("div", "tile", element("span", "label", label), element("b", "", value), element("span", "note", note || ""));
}

function explanation(row) {
  const parts = [];
  const basisPoints = (value) => (1e4 * value).toPrecision(2) + " bp";
  if (row.asset_noise != null) parts.push(`noise per tick: ${row.asset} ${basisPoints(row.asset_noise)}` + (row.hedge_noise == null ? "" : `, ${row.hedge} ${basisPoints(row.hedge_noise)}`));
  if (row.lag_s) parts.push(`${row.asset} ${row.lag_s > 0 ? "follows" : "leads"} by about ${age(Math.abs(row.lag_s))}`);
  if (row.jump) parts.push(`jumps are ${percent(Math.max(row.asset_jump_share, row.hedge_jump_share || 0))} of the variance`);
  return parts.join(" · ");
}
