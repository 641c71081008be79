const POLL_MS = 500, TIMEOUT_MS = 3000;
const TROUBLE_FIRST = ["expired", "stale", "degenerate", "warming_up", "caution", "closed", "ok"];
const state = (row) => (row.status === "ok" && row.caution ? "caution" : row.status);
const names = (row) => JSON.stringify([row.asset, row.hedge, row.window, row.estimator]);
const oldest = (row) => (row.asset_age_s == null ? null : Math.max(row.asset_age_s, row.hedge_age_s || 0));
const COLUMNS = [
  { key: "pair", head: "Pair", value: pairName, text: true },
  { key: "window", head: "Window", text: true },
  { key: "estimator", head: "Estimator", text: true },
  { key: "status", head: "Status", value: (row) => TROUBLE_FIRST.indexOf(state(row)), format: (rank) => TROUBLE_FIRST[rank].replace("_", " "), text: true },
  { key: "asset_vol", head: "Asset vol", format: vol },
  { key: "hedge_vol", head: "Hedge vol", format: vol },
  { key: "corr", head: "Corr", format: ratio },
  { key: "hedge_ratio", head: "Hedge ratio", format: ratio },
  { key: "width", head: "±", value: (row) => (row.hedge_ratio_lo == null ? null : (row.hedge_ratio_hi - row.hedge_ratio_lo) / 2), format: ratio },
  { key: "age", head: "Age", value: oldest, format: age },
].map((column) => ({ value: (row) => row[column.key], format: String, ...column }));

const token = new URLSearchParams(location.search).get("token");
const view = { state: null, heardAt: null, chosen: "", sort: null, descending: false, lines: [] };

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
    line.className = state(row) + (names(row) === view.chosen ? " chosen" : "");
    line.title = [row.reason, row.caution].filter(Boolean).join("; ");
    line.hidden = !`${pairName(row)} ${row.window} ${row.estimator} ${state(row)}`.toLowerCase().includes(wanted);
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
  const row = view.state.updates.find((one) => names(one) === view.chosen);
  byId("detail").hidden = byId("series").hidden = !row && !!(view.state.portfolio || view.state.map);
  if (!row) return;
  setText(byId("title"), `${pairName(row)} · ${row.window} · ${row.estimator}`);
  byId("detail").className = row.status;
  byId("state").replaceChildren(pill(row.status));
  showCaution(byId("caution"), row.caution);
  byId("reason").hidden = !row.reason;
  setText(byId("reason"), row.reason || "");
  const paired = row.hedge == null ? [] : [
    bandedTile(`${row.hedge} vol`, row, "hedge_vol", vol),
    bandedTile("Correlation", row, "corr", ratio),
    bandedTile("Hedge ratio", row, "hedge_ratio", ratio),
    tile("Hedge units", ratio(row.hedge_units), "to sell, per unit"),
  ];
  byId("tiles").replaceChildren(bandedTile(`${row.asset} vol`, row, "asset_vol", vol), ...paired);
  const kind = view.state.forecasts.includes(row.window) && "a forecast: its bands are for what will be realised";
  setText(byId("explanation"), [kind, `${whole(row.n)} returns`, explanation(row)].filter(Boolean).join(" · "));
  setText(byId("zone"), zoneName());
  drawPaths(byId("volatility"), byId("hedge-ratio"), view.state.history, row, view.state.beside);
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
  if (rows.length) setText(byId("clock"), `as of ${moment(rows[0].time)} ${zoneName()}${rows[0].final ? "" : ", repeated on a silent feed"}`);
  setText(byId("summary"), `${rows.length} series` + (view.state && view.state.firing.length ? ` · ${view.state.firing.length} firing` : ""));
}

async function refresh() {
  const asked = view.chosen;
  try {
    const headers = token ? { Authorization: `Bearer ${token}` } : {};
    const reply = await fetch(`dashboard-state?history=${encodeURIComponent(asked)}`, { headers, signal: AbortSignal.timeout(TIMEOUT_MS) });
    const heard = await reply.json();
    if (asked !== view.chosen) return;
    [view.state, view.heardAt, view.chosen] = [heard, Date.now(), heard.chosen ? JSON.stringify(heard.chosen) : ""];
    for (const name of ["zone", "offset_ms", "differences", "multiplied"]) MARKET[name] = heard[name];
  } catch {
    return showConnection(true);
  }
  for (const row of view.state.updates) {
    if (row.valid_until && Date.parse(row.valid_until) < Date.parse(view.state.now)) Object.assign(row, { status: "expired", reason: "the engine has not published on time" });
  }
  showConnection(false);
  showTable();
  showDetail();
  for (const show of [showBooks, showMap, showHealth]) show(view.state);
}

function choose(place) {
  view.chosen = names(view.state.updates[place]);
  showTable();
  refresh();
}

byId("pairs").tHead.rows[0].append(...COLUMNS.map((column) => {
  const head = element("th", `${column.key}${column.text ? " text" : ""}`, element("button", "", column.head));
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
