// The table of events, a page at a time, and the table of stretches not examined.

const PAGE_ROWS = 20;
const COVERAGE_ROWS = 200;
const table = { columns: [], sortedBy: null, isDescending: true, rows: [], page: 0 };

function eventColumns() {
  const column = (title, value, show = String, isNumber = false) => ({ title, value, show, isNumber });
  const number = (title, name, show) => column(title, (event) => event[name], show, true);
  const columns = [
    column("Start (UTC)", (event) => event.start_time, (ms) => timeText(ms, 21)),
    column("Duration", (event) => span(timesOf(event)), durationText, true),
    column("Cable", (event) => (DATA.cables.length > 1 ? event.cable : "")),
    column("Kind", (event) => event.kind, (kind, event) => kindLabel(event, kind)),
    column("Vessel", vesselOf, vesselLabel),
    number("Range m", "range_m", (metres) => fixed(metres, 0)),
    number("Ground m/s", "ground_speed_mps", (speed) => fixed(speed, 1)),
    number("Score", "score", scoreText),
    number("SNR dB", "snr_db", (level) => fixed(level, 1)),
    number("Band Hz", "low_hz", (low, event) => [low, event.high_hz].map(hertzText).join("\u2013")),
    number("Peak km", "peak_m", kmText),
    column("Extent m", (event) => span(metresOf(event)), (metres) => fixed(metres, 0), true),
    number("Speed m/s", "speed_mps", (speed) => fixed(speed, 1)),
    number("Force N", "force_n", (force) => force.toLocaleString("en-US", { maximumSignificantDigits: 3 })),
    number("Wave m/s", "wave_speed_mps", (speed) => fixed(speed, 0)),
    number("Coherence", "coherence", (coherence) => fixed(coherence, 2)),
    number("MMSI", "vessel_mmsi", mmsiText),
    number("Vessel m", "vessel_distance_m", (metres) => fixed(metres, 0)),
    number("Latitude", "latitude", (degrees) => fixed(degrees, 5)),
    number("Longitude", "longitude", (degrees) => fixed(degrees, 5)),
    number("Depth m", "depth_m", (metres) => fixed(metres, 0)),
    column("Zone", (event) => event.zone),
    column("Id", (event) => event.event_id, (id) => element("a", { href: "#chosen", title: "Close-up" }, id)),
  ];
  return columns.filter(({ value }) => EVENTS.some((event) => value(event) !== null && value(event) !== ""));
}

const hertzText = (hertz) => (hertz === null ? "" : hertz.toLocaleString("en-US", { maximumSignificantDigits: 3 }));

function kindLabel(event, text) {
  const dot = element("span", { className: "dot" });
  dot.style.background = colourOf(event);
  const title = "It touches a gap or an end of the record, so it may have lasted longer.";
  const cut = event.cut_short ? [" ", element("span", { className: "tag", title }, "cut short")] : [];
  return element("span", { title: event.test && `Test: ${event.test}` }, dot, text, ...cut);
}

function vesselLabel(text, event) {
  const title = "AIS covered that time, and no vessel in it explains this passage.";
  return event.unidentified ? element("span", { className: "tag alert", title }, text) : text;
}

const cell = (content, isNumber, tag = "td") => element(tag, { className: isNumber ? "number" : "" }, content);

function setUpTable() {
  table.columns = eventColumns();
  table.sortedBy = table.columns.find((column) => column.title === "Score") ?? table.columns[0];
  for (const column of table.columns) {
    column.heading = cell(element("button", {}, column.title), column.isNumber, "th");
    column.heading.addEventListener("click", () => {
      table.isDescending = column === table.sortedBy ? !table.isDescending : column.title === "Score";
      table.sortedBy = column;
      sortTable();
    });
    find("#events thead tr").append(column.heading);
  }
  find("#filters").hidden = !EVENTS.length;
  find("#previous").addEventListener("click", () => showPage(table.page - 1));
  find("#next").addEventListener("click", () => showPage(table.page + 1));
}

function sortTable() {
  const sign = table.isDescending ? -1 : 1;
  const isEmpty = (value) => value === null || value === "";
  table.rows = [...state.listed].sort((first, second) => {
    const [a, b] = [table.sortedBy.value(first), table.sortedBy.value(second)];
    return isEmpty(a) - isEmpty(b) || sign * ((a > b) - (a < b));
  });
  for (const column of table.columns) column.heading.removeAttribute("aria-sort");
  table.sortedBy?.heading.setAttribute("aria-sort", table.isDescending ? "descending" : "ascending");
  showPage(0);
}

function showPageOf(event) {
  const index = table.rows.indexOf(event);
  const hadFocus = find("#events tbody").contains(document.activeElement);
  showPage(Math.floor(Math.max(index, 0) / PAGE_ROWS));
  if (hadFocus) find("#events tr.chosen")?.focus({ preventScroll: true });
}

function showPage(page) {
  const [first, total] = [page * PAGE_ROWS, table.rows.length];
  const rows = table.rows.slice(first, first + PAGE_ROWS);
  table.page = page;
  find("#events tbody").replaceChildren(...rows.map(eventRow));
  const filtered = total < EVENTS.length ? ` (filtered from ${fixed(EVENTS.length, 0)})` : "";
  const none = EVENTS.length ? "No event passes the filters." : "No events were found.";
  const range = `${fixed(first + 1, 0)} to ${fixed(first + rows.length, 0)} of ${fixed(total, 0)}${filtered}`;
  find("#count").textContent = total ? range : none;
  Object.assign(find("#previous"), { disabled: page === 0, hidden: total <= PAGE_ROWS });
  Object.assign(find("#next"), { disabled: first + PAGE_ROWS >= total, hidden: total <= PAGE_ROWS });
}

function eventRow(event) {
  const cells = table.columns.map(({ value, show, isNumber }) =>
    cell(value(event) === null ? "" : show(value(event), event), isNumber));
  const row = element("tr", { tabIndex: 0, className: event === state.chosen ? "chosen" : "" }, ...cells);
  onActivate(row, () => chooseEvent(event));
  return row;
}

function listCoverage() {
  const stretches = ownCoverage();
  const rows = stretches.slice(0, COVERAGE_ROWS).map((stretch) =>
    element("tr", {}, cell(timeText(stretch.start_time, 23)), cell(durationText(span(timesOf(stretch))), true),
      ...metresOf(stretch).map((metres) => cell(kmText(metres), true)), cell(stretch.reason)));
  find("#coverage tbody").replaceChildren(...rows);
  find("#coverage .scroll").hidden = !rows.length;
  const rest = stretches.length > rows.length ? `These are the first ${rows.length}; coverage.csv lists them all.` : "";
  const none = state.cable.overview ? "Nothing was left out." : "None of this cable was examined.";
  find("#coverage .remark").textContent = rows.length ? rest : none;
}
