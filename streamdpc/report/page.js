// Names and keys reach the page only as textContent, and never through Plotly, which reads markup.
"use strict";

const byId = (id) => document.getElementById(id);
const report = JSON.parse(byId("data").textContent);
const RED = "#d0342c", BLUE = "#1f5fa8", GREY = "#7b8794", AMBER = "#e0a100";
const CONFIG = {
  responsive: true,
  displaylogo: false,
  modeBarButtons: [["zoom2d", "pan2d", "zoomIn2d", "zoomOut2d", "autoScale2d", "toImage"]],
};
const REASONS = {
  spike: "a row that does not fit",
  noise: "more noise than usual",
  shift: "a channel left its level, or its relation to the others",
  drift: "a relation moved slowly",
  common: "all channels jumped at once",
  stuck: "a channel stood still",
  silent: "a channel stopped reporting",
  season: "wrong for the time of day, week or cycle",
  novel: "unlike anything before",
};
const COLUMNS = [
  ["Start", "first_row", (incident) => when(incident.start)],
  ["Severity", "rank", (incident) => incident.severity],
  ["Weight", "weight", (incident) => incident.weight.toFixed(1)],
  ["Peak", "peak", (incident) => incident.peak.toFixed(2)],
  ["Reason", "reason", (incident) => incident.reason],
  ["What happened", "words", (incident) => incident.words],
];
let stream, chosen, order = { field: "rank", sign: -1 };

function add(parent, tag, text = "") {
  const element = parent.appendChild(document.createElement(tag));
  element.textContent = text;
  return element;
}

const counted = (n, noun) => `${n.toLocaleString("en")} ${noun}${n === 1 ? "" : "s"}`;
const when = (time) =>
  typeof time === "number" && time < 1e8 ? `row ${time}` : String(time).replace(/(\d)T(\d)/, "$1 $2");
// Plotly would show a number in the reader's own time zone.
const placed = (x) => (stream.dated ? new Date(x).toISOString().slice(0, -1) : x);

function layout(height, yaxis, shapes) {
  return {
    height,
    shapes,
    margin: { l: 56, r: 10, t: 22, b: 38 },
    font: { family: "system-ui, sans-serif", size: 11, color: "#44505e" },
    hovermode: "x",
    showlegend: false,
    xaxis: { type: stream.dated ? "date" : "linear", gridcolor: "#edf0f3", zeroline: false },
    yaxis: { gridcolor: "#edf0f3", zeroline: false, automargin: true, ...yaxis },
  };
}

function band(ends, color) {
  const [x0, x1] = ends.map(placed);
  const look = { fillcolor: color, opacity: 0.15, line: { color, width: 3 }, layer: "below" };
  return { type: "rect", x0, x1, yref: "paper", y0: 0, y1: 1, ...look };
}

const shading = (incident) => (incident?.own?.length ? [band(incident.own.map((i) => incident.x[i]), RED)] : []);

function scoreShapes() {
  const line = { color: RED, width: 1, dash: "dash" };
  const known = stream.known.map((ends) => band(ends, AMBER));
  return [{ type: "line", xref: "paper", x0: 0, x1: 1, y0: 0.5, y1: 0.5, line }, ...known, ...shading(chosen)];
}

function drawScore() {
  const x = stream.x.map(placed), marked = stream.incidents.filter(({ own }) => own?.length);
  const peaks = marked.map(({ x, score, own: [first, last] }) =>
    x[score.indexOf(Math.max(...score.slice(first, last + 1)), first)]);
  const traces = [
    { x, y: stream.score, mode: "lines", name: "score", line: { color: GREY, width: 1 } },
    {
      x: peaks.map(placed),
      y: marked.map((incident) => incident.peak),
      mode: "markers",
      name: "incident",
      marker: { color: RED, size: 7 },
    },
  ];
  const plot = byId("score");
  Plotly.newPlot(plot, traces, layout(250, { range: [0, 1.03], fixedrange: true }, scoreShapes()), CONFIG);
  plot.on("plotly_click", ({ points }) => {
    const point = points.find(({ curveNumber }) => curveNumber === 1);
    if (point) choose(marked[point.pointIndex]);
  });
}

function drawList() {
  const head = byId("incidents").tHead.rows[0], body = byId("incidents").tBodies[0];
  head.replaceChildren();
  body.replaceChildren();
  for (const [title, field] of COLUMNS) {
    const cell = add(head, "th");
    add(cell, "button", title);
    if (order.field === field) cell.ariaSort = order.sign > 0 ? "ascending" : "descending";
    cell.onclick = () => {
      order = { field, sign: order.field === field ? -order.sign : 1 };
      drawList();
    };
  }
  const { field, sign } = order;
  const sorted = [...stream.incidents].sort((a, b) => sign * ((a[field] > b[field]) - (a[field] < b[field])));
  for (const incident of sorted) {
    const row = add(body, "tr");
    for (const [, , shown] of COLUMNS) add(row, "td", shown(incident)).dir = "auto";
    Object.assign(row, { incident, tabIndex: 0, ariaSelected: incident === chosen });
    row.onclick = () => choose(incident);
    row.onkeydown = (event) => event.key === "Enter" && choose(incident);
  }
}

function choose(incident) {
  chosen = incident;
  for (const row of byId("incidents").tBodies[0].rows) row.ariaSelected = row.incident === incident;
  Plotly.relayout(byId("score"), { shapes: scoreShapes() });
  const holder = byId("channels");
  holder.querySelectorAll(".js-plotly-plot").forEach((plot) => Plotly.purge(plot));
  holder.replaceChildren();
  byId("detail").hidden = !incident;
  if (!incident) return;
  const end = incident.rows > 1 ? ` to ${when(incident.end)}` : "";
  byId("detail-title").textContent = when(incident.start) + end + (incident.state === "open" ? ", still open" : "");
  byId("detail-note").textContent =
    `Incident ${incident.id}, ${incident.severity}, ${counted(incident.rows, "row")}: ${REASONS[incident.reason] ?? incident.reason}. ` +
    (incident.x ? "The solid line is observed, and the dotted one expected." : "Only the gravest are drawn.");
  for (const { words, share, observed, expected } of incident.channels) {
    add(holder, "h3", `${words} (${Math.round(100 * share)}% of the blame)`).dir = "auto";
    if (!observed) continue;
    const x = incident.x.map(placed);
    const traces = [
      { x, y: observed, mode: "lines", name: "observed", line: { color: BLUE, width: 1.6 } },
      { x, y: expected, mode: "lines", name: "expected", line: { color: "#d9822b", width: 1.4, dash: "dot" } },
    ];
    Plotly.newPlot(add(holder, "div"), traces, layout(170, {}, shading(incident)), CONFIG);
  }
}

function show(index) {
  stream = report.streams[index];
  chosen = undefined;
  const { rows, alarms, count, seasons, stretch, incidents } = stream;
  byId("totals").textContent = `${counted(rows, "row")}, ${counted(alarms, "alarm")}, ${counted(count, "incident")}`;
  byId("seasons").textContent = seasons.length ? `Found ${seasons.join(", and ")}.` : "No season was found.";
  byId("score-note").textContent =
    "Above 0.5 is an alarm. Drag to zoom, and double-click to go back. " +
    (stream.known.length ? "The known incidents are shaded amber. " : "") +
    (stretch > 1 ? `A point is the highest of up to ${stretch} rows. ` : "") +
    (stream.dated ? "Times that had a zone are in UTC." : "The axis counts rows.");
  byId("list-note").textContent = !count
    ? "Nothing alarmed."
    : (count > incidents.length ? `These are the ${incidents.length} gravest. ` : "") +
      "Weight is the sum of the alarms' scores. Click an incident to see it.";
  drawScore();
  drawList();
  choose(incidents[0]);
}

byId("title").textContent = report.title;
const ongoing = report.streams.flatMap(({ incidents }) => incidents.filter(({ state }) => state === "open"));
byId("now").textContent = ongoing.length
  ? "Open now: " + ongoing.map(({ id, severity, words }) => `${id} (${severity}): ${words}`).join("; ")
  : "No incident is open.";
report.streams.forEach(({ key, count }) => add(byId("stream"), "option", `${key} (${counted(count, "incident")})`));
byId("choice").hidden = report.streams[0]?.key == null;
byId("stream").onchange = (event) => show(event.target.selectedIndex);
if (report.streams.length) show(0);
else byId("totals").textContent = "There were no new rows.";
if (report.backtest) {
  const { headlines, known, rates } = report.backtest;
  byId("backtest").hidden = false;
  for (const line of headlines) add(byId("headline"), "p", line[0].toUpperCase() + line.slice(1));
  for (const { words, caught } of known) add(byId("known"), "li", words).className = caught ? "" : "missed";
  for (const cells of rates) {
    const row = add(byId("rates").tBodies[0], "tr");
    cells.forEach((text) => add(row, "td", text));
  }
}
