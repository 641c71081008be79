// Line charts in SVG. Points are evenly spaced, so nights and weekends take no room.
function svg(tag, attributes, text) {
  const node = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  if (text != null) node.textContent = text;
  return node;
}

function niceTicks(low, high) {
  const rough = (high - low) / 4, power = 10 ** Math.floor(Math.log10(rough));
  const step = [1, 2, 5, 10].find((m) => m * power >= rough * 0.8) * power;
  const ticks = [];
  for (let i = Math.ceil(low / step); i * step <= high; i++) ticks.push(i * step);
  return { ticks, step };
}

// Where to put time labels, and where the data breaks off.
function timeAxis(times, most) {
  const steps = times.slice(1).map((t, i) => t - times[i]).sort((a, b) => a - b);
  const usual = steps[steps.length >> 1] || 1000;
  const breaks = new Set(times.map((_, i) => i).filter((i) => i && times[i] - times[i - 1] > Math.max(20 * usual, 18e5)));
  const units = [1, 2, 5, 15, 30, 60, 120, 300, 600, 900, 1800, 3600, 7200, 10800, 21600, 43200, 86400, 604800].map((s) => s * 1000);
  const unit = units.find((u) => u >= (usual * times.length) / most) || units.at(-1);
  const labels = [], clocks = times.map(local);
  let day = moment(times[0]).slice(5, 10) === moment(times.at(-1)).slice(5, 10) ? moment(times[0]).slice(5, 10) : "";
  clocks.forEach((t, i) => {
    const mark = Math.floor(t / unit) * unit, round = i ? mark > clocks[i - 1] : t === mark || !day;
    const room = times.length / most / 1.1, crowded = labels.length && i - labels.at(-1)[0] < room;
    if (crowded || !(breaks.has(i) || (round && ![...breaks].some((b) => b > i && b - i < room)))) return;
    const text = new Date(t - mark < 2 * usual ? mark : t).toISOString(), date = text.slice(5, 10);
    labels.push([i, date === day ? text.slice(11, unit < 6e4 ? 19 : 16) : t - mark < 2 * usual && unit < 432e5 ? `${date} ${text.slice(11, 16)}` : date]);
    day = date;
  });
  return { labels, breaks, name: (i) => `${moment(times[i])} ${zoneName()}` };
}

// The part of a chart that lies between two times.
function zoomed(spec, [from, to]) {
  const cut = (values) => values && values.filter((_, i) => spec.times[i] >= from && spec.times[i] <= to);
  return { ...spec, times: cut(spec.times), faint: cut(spec.faint), series: spec.series.map((s) => ({ ...s, values: cut(s.values), low: cut(s.low), high: cut(s.high) })) };
}

// spec: title; times or labels; series of { name, values, low, high, colour, dashed, dots }; percent; faint (a flag for each point).
function drawChart(holder, all) {
  if (holder.dragFrom != null) return;
  if (holder.zoom && zoomed(all, holder.zoom).times.length < 2) holder.zoom = null;
  const spec = holder.zoom ? zoomed(all, holder.zoom) : all, count = (spec.times || spec.labels).length;
  const zoom = (range) => (([holder.zoom, holder.dragFrom] = [range, null]), drawChart(holder, all));
  const legend = element("span", "legend", ...spec.series.map((s) => element("span", `key ${s.colour}${s.dashed ? " dashed" : s.dots ? " dots" : ""}`, s.name)));
  const readout = element("div", "readout"), reset = holder.zoom ? element("button", "reset", "Show all") : null;
  if (reset) reset.onpointerdown = reset.onclick = (event) => (event.stopPropagation(), zoom(null));
  holder.replaceChildren(element("div", "chart-head", element("h3", "", spec.title), reset, legend));
  // Every line that is ok is shown whole. A band, or a line while it warms up, may run off the scale, and is marked there.
  const extremes = (values, share) => {
    const known = (values || []).filter((v, i) => v != null && !spec.faint?.[i]), sorted = (known.length ? known : (values || []).filter((v) => v != null)).sort((a, b) => a - b);
    return sorted.length ? [sorted[Math.floor(sorted.length * share)], sorted.at(-1 - Math.floor(sorted.length * share))] : [];
  };
  const ends = spec.series.flatMap((s) => [...extremes(s.values, 0), ...extremes(s.low, 0.1), ...extremes(s.high, 0.1)]);
  if (!ends.length || count < 2) return holder.append(element("p", "empty", "Not enough estimates to draw yet."));

  const width = holder.clientWidth, height = 210, left = 58, right = 14, top = 6, bottom = 22;
  const margin = 0.08 * (Math.max(...ends) - Math.min(...ends)) || 0.01;
  const low = Math.min(...ends) - margin, high = Math.max(...ends) + margin;
  const x = (i) => left + ((width - left - right) * i) / (count - 1);
  const y = (v) => top + ((height - top - bottom) * (high - Math.min(Math.max(v, low), high))) / (high - low);
  const axis = spec.times ? timeAxis(spec.times, width / 95) : { labels: spec.labels.map((l, i) => [i, l]), breaks: new Set(), name: (i) => spec.labels[i] };
  const figure = svg("svg", { width, height, role: "img", "aria-label": spec.title });
  const { ticks, step } = niceTicks(low, high), scale = spec.percent ? 100 : 1;
  const digits = Math.min(Math.max(0, -Math.floor(Math.log10(step * scale) + 1e-9)), 10);
  const format = (v, more) => (v * scale).toLocaleString("en-US", { minimumFractionDigits: digits + more, maximumFractionDigits: digits + more, signDisplay: "negative", notation: step >= 1e5 && !more ? "compact" : "standard", ...(step >= 1e5 && !more && { maximumFractionDigits: 2 }) }) + (spec.percent ? "%" : "");
  (spec.faint || []).forEach((faint, i) => faint && figure.append(svg("rect", { class: "faint", x: x(Math.max(i - 0.5, 0)), width: x(1) - x(0) + 0.3, y: top, height: height - top - bottom })));
  for (const tick of ticks) {
    figure.append(svg("line", { class: "grid", x1: left, x2: width - right, y1: y(tick), y2: y(tick) }));
    figure.append(svg("text", { x: left - 6, y: y(tick) + 4, "text-anchor": "end" }, format(tick, 0)));
  }
  for (const [i, label] of axis.labels) figure.append(svg("text", { x: Math.min(x(i), width - 3.2 * label.length), y: height - 5, "text-anchor": "middle" }, label));
  for (const i of axis.breaks) figure.append(svg("line", { class: "break", x1: x(i - 0.5), x2: x(i - 0.5), y1: top, y2: height - bottom }));

  const runs = (values) => values.reduce((found, v, i) => {
    if (v != null) (i && values[i - 1] != null && !axis.breaks.has(i) ? found.at(-1) : found[found.push([]) - 1]).push(i);
    return found;
  }, []);
  const points = (run, values) => run.map((i) => `${x(i).toFixed(1)},${y(values[i]).toFixed(1)}`).join(" ");
  for (const s of spec.series) {
    for (const run of runs(s.low || [])) figure.append(svg("polygon", { class: `band ${s.colour}`, points: `${points(run, s.low)} ${points([...run].reverse(), s.high)}` }));
    s.values.forEach((v, i) => {
      if (v != null && s.dots) figure.append(svg("circle", { class: `dot ${s.colour}`, cx: x(i), cy: y(v), r: 3 }));
      if (v != null && (v < low || v > high)) figure.append(svg("path", { class: `dot cut ${s.colour}`, d: `M${x(i)},${y(v)} l4,${v > high ? 7 : -7} h-8 z` }));
    });
    for (const run of runs(s.dots ? [] : s.values)) figure.append(svg("polyline", { class: `line ${s.colour}${s.dashed ? " dashed" : ""}`, points: points(run, s.values) }));
  }

  const cursor = svg("line", { class: "cursor", y1: top, y2: height - bottom, visibility: "hidden" });
  const chosen = svg("rect", { class: "band grey", y: top, height: height - top - bottom });
  const index = (at) => Math.min(Math.max(Math.round(((at - left) / (width - left - right)) * (count - 1)), 0), count - 1);
  const across = (event) => event.clientX - holder.getBoundingClientRect().left;
  const point = (at) => {
    holder.pointer = at;
    cursor.setAttribute("visibility", at == null ? "hidden" : "visible");
    if (at == null) return readout.replaceChildren();
    const i = index(at);
    if (holder.dragFrom != null) for (const [name, value] of [["x", Math.min(at, holder.dragFrom)], ["width", Math.abs(at - holder.dragFrom)]]) chosen.setAttribute(name, value);
    cursor.setAttribute("x1", x(i));
    cursor.setAttribute("x2", x(i));
    readout.textContent = [axis.name(i), ...spec.series.filter((s) => s.values[i] != null).map((s) => `${s.name} ${format(s.values[i], 2)}`)].join(" · ");
  };
  figure.append(cursor, chosen);
  holder.onpointermove = (event) => point(across(event));
  holder.onpointerleave = holder.onpointercancel = () => ((holder.dragFrom = null), point(null));
  if (spec.times) {
    holder.onpointerdown = (event) => (holder.dragFrom = across(event));
    holder.onpointerup = (event) => {
      const [first, last] = [holder.dragFrom ?? across(event), across(event)].map(index).sort((a, b) => a - b);
      holder.dragFrom = null;
      if (last - first > 1) zoom([spec.times[first], last === count - 1 && !holder.zoom ? Infinity : spec.times[last]]);
    };
    holder.ondblclick = () => zoom(null);
  }
  holder.append(figure, readout);
  point(holder.pointer);
}

// The two charts of a pair over time, from rows of DATA.path_columns. `beside` is another window's: its name and rows.
function drawPaths(volatility, hedgeRatio, rows, names, beside) {
  const at = (name) => DATA.path_columns.indexOf(name), column = (name) => rows.map((row) => row[at(name)]);
  const banded = (field, name, colour) => ({ name, colour, values: column(field), low: column(field + "_lo"), high: column(field + "_hi") });
  const repeats = (field) => column(field + "_plain").every((v, i) => v == null || v === rows[i][at(field)]);
  const plain = (field, name) => (repeats(field) ? [] : [{ name, colour: "grey", dashed: true, values: column(field + "_plain") }]);
  const byTime = new Map(beside ? beside.path.map((row) => [row[0], row]) : []);
  const other = (field, name) => (beside ? [{ name: name + beside.window, colour: "third", values: rows.map((row) => (byTime.get(row[0])?.[at("ok")] ? byTime.get(row[0])[at(field)] : null)) }] : []);
  const shared = { times: column("ms"), faint: column("ok").map((ok) => !ok) };
  const hedge = names.hedge == null ? [] : [banded("hedge_vol", names.hedge, "second")];
  drawChart(volatility, { ...shared, title: "Annual volatility", percent: !MARKET.differences,
    series: [banded("asset_vol", names.asset, "first"), ...other("asset_vol", `${names.asset}, `), ...hedge, ...plain("asset_vol", `${names.asset}, plain`)] });
  hedgeRatio.hidden = names.hedge == null;
  if (names.hedge != null) drawChart(hedgeRatio, { ...shared, title: "Hedge ratio", series: [banded("hedge_ratio", names.window, "first"), ...other("hedge_ratio", ""), ...plain("hedge_ratio", "plain")] });
}
