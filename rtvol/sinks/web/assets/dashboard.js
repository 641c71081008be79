const POLL_MS = 500, TIMEOUT_MS = 3000;
const TROUBLE_FIRST = ["expired", "stale", "degenerate", "warming_up", "closed", "ok"];
const oldest = (row) => (row.asset_age_s == null ? null : Math.max(row.asset_age_s, row.hedge_age_s || 0));
const COLUMNS = [
  { key: "pair", head: "Pair", value: pairName, text: true },
  { key: "window", head: "Window", text: true },
  { key: "estimator", head: "Estimator", text: true },
  { key: "status", head: "Status", value: (row) => TROUBLE_FIRST.indexOf(row.status), format: (rank) => TROUBLE_FIRST[rank].replace("_", " "), text: true },
  { key: "asset_vol", head: "Asset vol", format: percent },
  { key: "hedge_vol", head: "Hedge vol", format: percent },
  { key: "corr", head: "Corr", format: ratio },
  { key: "hedge_ratio", head: "Hedge ratio", format: ratio },
  { key: "width", head: "±", value: (row) => (row.hedge_ratio_lo == null ? null : (row.hedge_ratio_hi - row.hedge_ratio_lo) / 2), format: ratio },
  { key: "age", head: "Age", value: oldest, format: age },
].map((column) => ({ value: (row) => row[column.key], format: String, ...column }));

const token = new URLSearchParams(location.search).get("token");
const view = { state: null, heardAt: null, chosen: 0, sort: null, descending: false, lines: [] };

function setText(node, text) {
  if (node.textContent !== text) node.textContent = text;
}

function showTable() {
  const rows = view.state.updates, body = byId("pairs").tBodies[0], wanted = byId("filter").value.toLowerCase();
  if (view.lines.length !== rows.length) {
    view.lines = rows.map((_, place) => {
      const line = element("tr", "", ...COLUMNS.map((c) => element("td", `${c.key}${c.text ? " text" : ""}`, element("span"))));
      line.tabIndex = 0;
      line.onclick = () => choose(place);
      line.onkeydown = (event) => event.key === "Enter" && choose(place);
      return line;
    });
    body.replaceChildren(...view.lines);
  }
  rows.forEach((row, place) => {
    const line = view.lines[place];
    line.className = row.status + (place === view.chosen ? " chosen" : "");
    line.title = row.reason || "";
    line.hidden = !`${pairName(row)} ${row.window} ${row.estimator} ${row.status}`.toLowerCase().includes(wanted);
    COLUMNS.forEach((column, i) => setText(line.cells[i].firstChild, column.format(column.value(row))));
  });
  const order = rows.map((_, place) => place);
  if (view.sort) {
    const values = rows.map(view.sort.value), sign = view.descending ? -1 : 1;
    const compare = (a, b) => (typeof a === "string" ? a.localeCompare(b, "en", { numeric: true }) : a - b);
    order.sort((a, b) => (values[a] == null) - (values[b] == null) || (values[a] == null ? 0 : sign * compare(values[a], values[b])));
  }
  if (order.some((place, i) => body.children[i] !== view.lines[place])) body.append(...order.map((place) => view.lines[place]));
}

function showDetail() {
  const row = view.state.updates[view.chosen];
  if (!row) return;
  setText(byId("title"), `${pairName(row)} · ${row.window} · ${row.estimator}`);
  byId("detail").className = row.status;
  byId("state").replaceChildren(element("span", `pill ${row.status}`, row.status.replace("_", " ")));
  byId("reason").hidden = !row.reason;
  setText(byId("reason"), row.reason || "");
  const paired = row.hedge == null ? [] : [
    tile(`${row.hedge} vol`, percent(row.hedge_vol), band(row, "hedge_vol", percent)),
    tile("Correlation", ratio(row.corr), band(row, "corr", ratio)),
    tile("Hedge ratio", ratio(row.hedge_ratio), band(row, "hedge_ratio", ratio)),
    tile("Hedge units", ratio(row.hedge_units), "to sell, per unit"),
  ];
  byId("tiles").replaceChildren(tile(`${row.asset} vol`, percent(row.asset_vol), band(row, "asset_vol", percent)), ...paired);
  setText(byId("explanation"), [`${whole(row.n)} returns`, explanation(row)].filter(Boolean).join(" · "));
  drawPaths(byId("volatility"), byId("hedge-ratio"), view.state.history, row);
}

function showHealth({ status, alerts, firing, portfolio }) {
  const item = (kind, word, text) => element("li", "", element("span", `pill ${kind}`, word), " " + text);
  const link = (part, more) => item(part.connected ? "ok" : "stale", part.connected ? "up" : "down", more);
  const counts = status.counts || { dropped: {} };
  const dropped = Object.entries(counts.dropped).map(([reason, n]) => `${reason.replaceAll("_", " ")} ${whole(n)}`);
  byId("health").replaceChildren(
    ...(status.feeds || []).map((feed) => link(feed, `from ${feed.name}`)),
    ...(status.sinks || []).map((sink) => link(sink, `to ${sink.name}${sink.dropped ? `, ${whole(sink.dropped)} lost` : ""}`)),
    element("li", "", `${whole(counts.read)} ticks read, ${whole(counts.used)} used`),
    element("li", "", `Dropped: ${dropped.join(", ") || "none"}`),
    ...(status.lag_s == null ? [] : [element("li", "", `Engine lag ${whole(1000 * status.lag_s)} ms`)]),
  );
  const key = (alert) => JSON.stringify([alert.rule, alert.asset, alert.hedge, alert.window, alert.estimator]);
  const active = firing.map((one) => alerts.find((alert) => key(alert) === key(one)) || { ...one, state: "firing", message: pairName(one) });
  const lines = [...active, ...alerts.filter((alert) => alert.state === "cleared")].slice(0, 50).map((alert) =>
    item(alert.state === "firing" ? "stale" : "closed", alert.state, `${alert.time ? alert.time.slice(11, 19) + " " : ""}${alert.rule} · ${alert.message}`));
  byId("alerts").replaceChildren(...(lines.length ? lines : [element("li", "muted", "None")]));
  byId("portfolio").hidden = !portfolio;
  if (!portfolio) return;
  const hedged = portfolio.hedge == null ? [] : [
    tile(`Hedge in ${portfolio.hedge}`, portfolio.hedge_contracts == null ? "–" : `${portfolio.hedge_contracts > 0 ? "buy" : "sell"} ${whole(Math.abs(portfolio.hedge_contracts))}`, "contracts"),
    tile("VaR, hedged", whole(portfolio.hedged_var), `vol ${whole(portfolio.hedged_vol)}`),
  ];
  byId("portfolio").replaceChildren(
    element("div", "section-head", element("h2", "", "Portfolio"), element("span", `pill ${portfolio.status}`, portfolio.status.replace("_", " "))),
    element("div", "tiles", tile("Net value", whole(portfolio.net_value), `gross ${whole(portfolio.gross_value)}`), tile("Annual vol", whole(portfolio.vol)),
      tile("VaR", whole(portfolio.var), `${percent(portfolio.confidence)}, ${portfolio.horizon}`), ...hedged),
    element("p", "muted small", portfolio.reason || ""),
  );
}

function showConnection(lost) {
  const status = view.state ? view.state.status : { problems: [] }, rows = view.state ? view.state.updates : [];
  const stale = rows.filter((row) => ["stale", "expired"].includes(row.status)).length;
  const warnings = lost
    ? [`Connection lost${view.heardAt ? ` ${age((Date.now() - view.heardAt) / 1000)} ago` : ""}. These numbers are not live.`]
    : [...status.problems, ...(stale ? [`${stale} of ${rows.length} series ${stale > 1 ? "are" : "is"} stale`] : [])];
  document.body.classList.toggle("lost", lost);
  byId("banner").hidden = !warnings.length;
  setText(byId("banner"), warnings.join(" · "));
  byId("connection").className = `pill ${lost ? "stale" : status.state === "online" ? "ok" : "closed"}`;
  setText(byId("connection"), lost ? "disconnected" : status.state === "online" ? "live" : status.state);
  document.title = lost ? "DISCONNECTED · rtvol" : stale ? "STALE · rtvol" : "rtvol";
  if (rows.length) setText(byId("clock"), `as of ${moment(rows[0].time)} UTC${rows[0].final ? "" : ", repeated on a silent feed"}`);
  setText(byId("summary"), `${rows.length} series` + (view.state && view.state.firing.length ? ` · ${view.state.firing.length} firing` : ""));
}

async function refresh() {
  const asked = view.chosen;
  try {
    const headers = token ? { Authorization: `Bearer ${token}` } : {};
    const reply = await fetch(`dashboard-state?history=${asked}`, { headers, signal: AbortSignal.timeout(TIMEOUT_MS) });
    const state = await reply.json();
    if (asked !== view.chosen) return;
    [view.state, view.heardAt] = [state, Date.now()];
  } catch {
    return showConnection(true);
  }
  for (const row of view.state.updates) {
    if (row.valid_until && Date.parse(row.valid_until) < Date.parse(view.state.now)) Object.assign(row, { status: "expired", reason: "the engine has not published on time" });
  }
  showConnection(false);
  showTable();
  showDetail();
  showHealth(view.state);
}

function choose(place) {
  view.chosen = place;
  showTable();
  refresh();
}

byId("pairs").tHead.rows[0].append(...COLUMNS.map((column) => {
  const head = element("th", column.text ? "text" : "", element("button", "", column.head));
  head.onclick = () => {
    [view.descending, view.sort] = [view.sort === column && !view.descending, column];
    for (const other of head.parentNode.cells) other.removeAttribute("aria-sort");
    head.setAttribute("aria-sort", view.descending ? "descending" : "ascending");
    if (view.state) showTable();
  };
  return head;
}));
byId("filter").oninput = () => view.state && showTable();
(function poll() {
  refresh().finally(() => setTimeout(poll, POLL_MS + view.lines.length));
})();
