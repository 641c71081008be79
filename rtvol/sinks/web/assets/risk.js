// The dashboard's portfolios, correlation map, alerts and feed health.
const MOST_SHARES = 12;

function hedgeTiles(book) {
  const counts = book.hedge_contracts ?? {};
  return [book.hedge ?? []].flat().map((name) => {
    const count = typeof counts === "number" ? counts : counts[name];
    const units = MARKET.multiplied.includes(name) ? "contracts" : "units";
    return tile(`Hedge in ${name}`, count == null ? "–" : count ? `${count > 0 ? "buy" : "sell"} ${whole(Math.abs(count))}` : "none",
      count == null ? "" : `${units}; unrounded ${figures(Math.abs(book.hedges[name]), 2 + String(Math.abs(count)).length)}`);
  });
}

function shareBars(shares) {
  const sorted = Object.entries(shares || {}).sort((a, b) => Math.abs(b[1]) - Math.abs(a[1])), rest = sorted.splice(MOST_SHARES);
  if (rest.length) sorted.push([`${rest.length} others`, rest.reduce((sum, [, share]) => sum + share, 0)]);
  const most = Math.max(...sorted.map(([, share]) => Math.abs(share))) || 1;
  return sorted.flatMap(([name, share]) => {
    const bar = element("span", `bar ${share < 0 ? "second" : "first"}`);
    bar.style.width = `${(100 * Math.abs(share)) / most}%`;
    return [element("span", "label", name), element("span", "", bar), element("span", "share", percent(share))];
  });
}

function showBook(section, book, history) {
  if (!section.children.length) section.append(...["section-head", "caution", "tiles", "muted small", "chart", "shares"].map((name) => element("div", name)));
  const [head, caution, tiles, reason, chart, shares] = section.children, level = `${+(100 * book.confidence).toFixed(2)}%, ${book.horizon}`;
  head.replaceChildren(element("h2", "", book.name ? `Portfolio ${book.name}` : "Portfolio"), pill(book.status));
  showCaution(caution, book.caution);
  tiles.replaceChildren(
    tile("Net value", money(book.net_value), `gross ${money(book.gross_value)}`), bandedTile("Annual vol", book, "vol", money),
    tile("VaR", money(book.var), level), tile("Expected shortfall", money(book.es), level),
    tile("Breaches", whole(book.breaches), `of ${whole(book.scored)} scored`), ...hedgeTiles(book),
    ...(book.hedge == null ? [] : [tile("VaR, hedged", money(book.hedged_var), `vol ${money(book.hedged_vol)}`)]));
  reason.textContent = book.reason || "";
  const column = (at) => history.map((row) => row[at]);
  const marks = history.map((row, i) => (i && row[4] > history[i - 1][4] ? row[1] : null));
  drawChart(chart, { title: "Value at risk", times: column(0), series: [
    { name: "VaR", colour: "first", values: column(1) }, ...(book.hedge == null ? [] : [{ name: "hedged", colour: "second", values: column(2) }]),
    { name: "breach", colour: "bad", dots: true, values: marks }] });
  shares.replaceChildren(...(book.risk_shares ? [element("h3", "", "Share of the risk"), ...shareBars(book.risk_shares)] : []));
}

function showBooks({ portfolios, book_history }) {
  const holder = byId("portfolio");
  holder.hidden = !portfolios.length;
  if (holder.children.length !== portfolios.length) holder.replaceChildren(...portfolios.map(() => element("section", "book")));
  portfolios.forEach((book, at) => showBook(holder.children[at], book, book_history[book.name || ""] || []));
}

function showMap({ map }) {
  const holder = byId("map"), drawn = JSON.stringify([map, holder.clientWidth]);
  byId("matrix").hidden = !map;
  if (!map || holder.drawn === drawn) return;
  holder.drawn = drawn;
  const count = map.symbols.length, margin = 8 + 6.5 * Math.min(Math.max(...map.symbols.map((name) => name.length)), 10);
  const cell = Math.min((holder.clientWidth - margin) / count, 44), side = margin + cell * count, every = Math.ceil(11 / cell);
  const figure = svg("svg", { width: side, height: side, role: "img", "aria-label": "Correlations" });
  map.symbols.forEach((name, i) => {
    const middle = margin + cell * (i + 0.5) + 4, short = name.length > 10 ? name.slice(0, 9) + "…" : name;
    if (i % every === 0) figure.append(svg("text", { x: margin - 4, y: middle, "text-anchor": "end" }, short), svg("text", { transform: `translate(${middle},${margin - 4}) rotate(-90)` }, short));
    map.corr[i].forEach((value, j) => {
      const square = svg("rect", { class: `dot ${value < 0 ? "second" : "first"}`, opacity: 0.75 * Math.abs(value), x: margin + cell * j, y: margin + cell * i, width: cell - 0.5, height: cell - 0.5 });
      square.append(svg("title", {}, `${name} and ${map.symbols[j]}: ${ratio(value)}`));
      figure.append(square);
      if (cell > 32 && i !== j) figure.append(svg("text", { class: "inside", x: margin + cell * (j + 0.5), y: middle, "text-anchor": "middle" }, value.toFixed(2)));
    });
  });
  holder.replaceChildren(figure);
  byId("map-head").replaceChildren(element("h2", "", `Correlations · ${map.window}${map.of > count ? ` · the first ${count} of ${map.of}` : ""}`), pill(map.status));
  showCaution(byId("map-caution"), map.caution);
}

function showHealth({ status, alerts, firing }) {
  const item = (kind, word, text) => element("li", "", pill(kind, word), " " + text);
  const link = (part, more) => item(part.connected ? "ok" : "stale", part.connected ? "up" : "down", more);
  const counts = status.counts || { dropped: {} };
  const dropped = Object.entries(counts.dropped).map(([reason, n]) => `${reason.replaceAll("_", " ")} ${whole(n)}`);
  byId("health").replaceChildren(
    ...(status.warnings || []).map((text) => item("warming_up", "warning", text)),
    ...(status.feeds || []).map((feed) => link(feed, `from ${feed.name}`)),
    ...(status.sinks || []).map((sink) => link(sink, `to ${sink.name}${sink.dropped ? `, ${whole(sink.dropped)} lost` : ""}`)),
    element("li", "", `${whole(counts.read)} ticks read, ${whole(counts.used)} used`),
    element("li", "", `Dropped: ${dropped.join(", ") || "none"}`),
    ...Object.entries(counts.delays_s || {}).map(([name, s]) => element("li", "", `${name} comes ${age(s)} behind the others`)),
    ...(status.lag_s == null ? [] : [element("li", "", `Engine lag ${whole(1000 * status.lag_s)} ms`)]),
  );
  const key = (alert) => JSON.stringify([alert.rule, alert.asset, alert.hedge, alert.window, alert.estimator, alert.portfolio]);
  const active = firing.map((one) => alerts.find((alert) => key(alert) === key(one)) || { ...one, state: "firing", message: one.portfolio || pairName(one) });
  const lines = [...active, ...alerts.filter((alert) => alert.state === "cleared")].slice(0, 50).map((alert) =>
    item(alert.state === "firing" ? "stale" : "closed", alert.state, `${alert.time ? moment(alert.time) + " " : ""}${alert.rule} · ${alert.message}`));
  byId("alerts").replaceChildren(...(lines.length ? lines : [element("li", "muted", "None")]));
}
