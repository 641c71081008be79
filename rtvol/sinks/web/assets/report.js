const REASONS = {
  other_symbol: "of symbols outside this pair",
  same_stamp: "followed by another tick with the same stamp",
  closed: "outside the trading hours",
  spike: "far from the market, which did not follow",
  unconfirmed_jump: "the first ticks of a real jump, which still counts",
  duplicate: "an id seen before",
  cancelled: "marked as cancelled or corrected",
  sale_condition: "not a regular-way trade",
  one_sided: "a quote with a side missing",
  future: "stamped far ahead of the rest",
  late: "came out of its symbol's order",
  stub_quote: "a placeholder, far from the other side",
  order: "an order, not a trade",
  bad_price: "not a price above zero",
  bad_time: "no readable time",
};
const main = DATA.estimates[0], level = `${+(100 * DATA.confidence).toFixed(2)}%`;
const line = (tag, cells, text) => element("tr", "", ...cells.map((cell, i) => element(tag, text.includes(i) ? "text" : "", cell)));

document.title = `${pairName(DATA)} · rtvol`;
byId("title").textContent = pairName(DATA);
byId("about").textContent = `${moment(DATA.from)} to ${moment(DATA.to)} ${zoneName()} · ${DATA.files.join(", ")}`;
byId("tiles").append(
  bandedTile("Hedge ratio", main, "hedge_ratio", ratio), bandedTile("Correlation", main, "corr", ratio),
  bandedTile(`${DATA.asset} vol`, main, "asset_vol", vol), bandedTile(`${DATA.hedge} vol`, main, "hedge_vol", vol),
);
showCaution(byId("caution"), [...new Set(DATA.estimates.flatMap((row) => (row.caution || "").split("; ")))].filter(Boolean).join("; "));
byId("explanation").textContent = [`By ${main.estimator}, on ${whole(main.n)} returns`, explanation(main), main.reason].filter(Boolean).join(" · ");
byId("whole").textContent = `The whole period as one window, with ${level} intervals. Volatilities are annualised over ${DATA.year}. The intervals of rv and hy assume that there is no noise.`;
byId("rolling").textContent = `${DATA.estimator} on a rolling window of ${DATA.window}, with ${level} bands. Shaded times were not ok, and a triangle marks a value off the scale. Drag across a chart to zoom. Times are ${zoneName()}.`;

function whisker(row) {
  const ends = DATA.estimates.flatMap((one) => [one.hedge_ratio, one.hedge_ratio_lo, one.hedge_ratio_hi]).filter((v) => v != null);
  const x = (v) => 6 + (148 * (v - Math.min(...ends))) / (Math.max(...ends) - Math.min(...ends) || 1);
  const figure = svg("svg", { width: 160, height: 14 });
  if (row.hedge_ratio_lo != null) figure.append(svg("line", { class: "line first", x1: x(row.hedge_ratio_lo), x2: x(row.hedge_ratio_hi), y1: 8, y2: 8 }));
  if (row.hedge_ratio != null) figure.append(svg("circle", { class: "dot first", cx: x(row.hedge_ratio), cy: 8, r: 3.5 }));
  return figure;
}

const withBand = (row, name, format) => element("span", "", exact(row, name, format), element("span", "note", " " + band(row, name, format)));
byId("estimates").append(
  line("th", ["Estimator", "Bandwidth", `${DATA.asset} vol`, `${DATA.hedge} vol`, "Correlation", "Hedge ratio", ""], [0, 2, 3, 4, 5, 6]),
  ...DATA.estimates.map((row) => line("td", [
    row.estimator, whole(row.bandwidth), withBand(row, "asset_vol", vol), withBand(row, "hedge_vol", vol),
    withBand(row, "corr", ratio), withBand(row, "hedge_ratio", ratio), row.reason || whisker(row),
  ], [0, 2, 3, 4, 5, 6])),
);

const share = (n) => (n / DATA.counts.read < 0.0005 ? "<0.1%" : percent(n / DATA.counts.read));
byId("counts").append(
  line("th", ["Ticks", "Count", "Share", ""], [0, 3]),
  ...[["read", DATA.counts.read], ["used", DATA.counts.used], ...Object.entries(DATA.counts.dropped).sort((a, b) => b[1] - a[1])]
    .map(([reason, n]) => line("td", [reason.replaceAll("_", " "), whole(n), share(n), REASONS[reason] || ""], [0, 3])),
);

function draw() {
  const moved = (leg) => DATA.prices.map((row) => (MARKET.differences ? row[leg] - DATA.prices[0][leg] : row[leg] / DATA.prices[0][leg] - 1));
  const from = (leg) => ` (from ${+DATA.prices[0][leg].toPrecision(7)})`;
  drawChart(byId("prices"), { title: "Price change", percent: !MARKET.differences, times: DATA.prices.map((row) => row[0]),
    series: [{ name: DATA.asset + from(1), colour: "first", values: moved(1) }, { name: DATA.hedge + from(2), colour: "second", values: moved(2) }] });
  const titles = { asset_vol: `Signature: ${DATA.asset} vol`, hedge_vol: `Signature: ${DATA.hedge} vol`, corr: "Epps: correlation", hedge_ratio: "Epps: hedge ratio" };
  for (const [field, title] of Object.entries(titles)) {
    const level = (name) => DATA.curves.map(() => main[name]);
    drawChart(byId(field), { title, percent: field.endsWith("vol") && !MARKET.differences, labels: DATA.curves.map((row) => row.interval), series: [
      { name: main.estimator, colour: "first", values: level(field), low: level(field + "_lo"), high: level(field + "_hi") },
      { name: "SIML", colour: "second", values: DATA.curves.map((row) => row.siml[field]) },
      { name: "plain", colour: "grey", dashed: true, values: DATA.curves.map((row) => row.rv[field]) },
    ] });
  }
  drawPaths(byId("volatility"), byId("hedge-ratio"), DATA.path, DATA, DATA.forecast);
}
draw();
addEventListener("resize", draw);
