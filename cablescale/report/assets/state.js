// The data, what the reader has chosen and filtered, and redrawing when either changes.

const DATA = JSON.parse(find("#data").textContent);
const EVENTS = rowsOf(DATA.events); // strongest first
for (const { event, ...fit } of rowsOf(DATA.wavefronts)) (EVENTS[event].fits ??= []).push(fit);
for (const { event, own, detail } of DATA.fromMap) Object.assign(EVENTS[event], { picture: own, detail });
const COVERAGE = rowsOf(DATA.coverage);
const PROMINENT = 150; // beyond the strongest so many, events are drawn as specks
const SEARCHED = ["event_id", "cable", "zone", "vessel_name", "vessel_mmsi"];
const FORM = find("#filters").elements;

const state = {
  cable: DATA.cables.find((cable) => cable.overview) ?? DATA.cables[0],
  filter: null,
  listed: [], // the events that pass the filters
  drawn: [], // those of them on the chosen cable, weakest first
  chosen: null,
};

function rowsOf(columns) {
  const names = Object.keys(columns);
  return (columns[names[0]] ?? []).map((_, row) => Object.fromEntries(names.map((name) => [name, columns[name][row]])));
}

const colourOf = (event) => DATA.colours.kinds[event.kind] ?? DATA.colours.other;
const timesOf = (row) => [row.start_time, row.end_time];
const metresOf = (row) => [row.start_m, row.end_m];
const overlaps = ([a, b], [c, d]) => a <= d && c <= b;

function readFilter() {
  const number = (input, otherwise, scale = 1) => (input.value === "" ? otherwise : input.valueAsNumber * scale);
  const time = (input, otherwise) => {
    const ms = parseTime(input.value, otherwise > 0);
    input.setCustomValidity(input.value && Number.isNaN(ms) ? "Write YYYY-MM-DD hh:mm:ss" : "");
    return Number.isNaN(ms) ? otherwise : ms;
  };
  return {
    kinds: new Set(findAll("[name=kind]:checked").map((box) => box.value)),
    minScore: number(FORM.minScore, -Infinity),
    time: [time(FORM.fromTime, -Infinity), time(FORM.toTime, Infinity)],
    metres: [number(FORM.fromKm, -Infinity, 1000), number(FORM.toKm, Infinity, 1000)],
    search: FORM.search.value.trim().toLowerCase(),
    unidentified: FORM.unidentified.checked,
    allCables: FORM.allCables.checked,
  };
}

function passes(event, filter) {
  return (
    filter.kinds.has(event.kind) &&
    event.score >= filter.minScore &&
    overlaps(timesOf(event), filter.time) &&
    overlaps(metresOf(event), filter.metres) &&
    (filter.allCables || event.cable === state.cable.name) &&
    (!filter.unidentified || event.unidentified) &&
    (!filter.search || SEARCHED.some((name) => String(event[name] ?? "").toLowerCase().includes(filter.search)))
  );
}

function applyFilters() {
  state.filter = readFilter();
  state.listed = EVENTS.filter((event) => passes(event, state.filter));
  state.drawn = state.listed.filter((event) => event.cable === state.cable.name).reverse();
  drawPlaces();
  sortTable();
}

function drawPlaces() {
  const { overview, route } = state.cable;
  // Both first, since each takes the width that the other leaves.
  find("#overview").hidden = !overview;
  find("#map").hidden = !route;
  if (overview) drawOverview();
  if (route) drawMap();
}

function chooseCable(cable) {
  state.cable = cable;
  const index = DATA.cables.indexOf(cable);
  findAll("#fleet tbody tr").forEach((row, number) => row.classList.toggle("chosen", number === index));
  findAll(".cable-facts").forEach((facts, number) => (facts.hidden = number !== index));
  if (DATA.cables.length > 1) findAll(".cable-name").forEach((label) => (label.textContent = cable.name));
  applyFilters();
  drawHealth();
  listCoverage();
  listCrossings();
}

function chooseEvent(event) {
  state.chosen = event;
  if (event.cable !== state.cable.name) chooseCable(cableOf(event));
  drawPlaces();
  showPageOf(event);
  showChosen();
}

// Tooltips and clicks for a canvas whose events `placeOf` turns into pixels.
function watchPointer(canvas, placeOf, otherwise = () => "") {
  const nearest = (pointer) => {
    let [best, least] = [null, 10];
    for (const event of state.drawn) {
      const [x, y] = placeOf(event);
      const distance = Math.hypot(x - pointer.offsetX, y - pointer.offsetY);
      if (distance <= least) [best, least] = [event, distance];
    }
    return best;
  };
  canvas.addEventListener("pointermove", (pointer) => {
    const event = nearest(pointer);
    showTooltip(pointer, event ? `${eventText(event)}\n${timeText(event.start_time)} UTC` : otherwise(pointer));
  });
  canvas.addEventListener("pointerleave", (pointer) => showTooltip(pointer, ""));
  return (pointer) => nearest(pointer) && chooseEvent(nearest(pointer));
}

function drawEventDots(chart, placeOf) {
  for (const event of state.drawn.slice(0, -PROMINENT)) {
    const [x, y] = placeOf(event);
    chart.fill([x - 1, y - 1, 2, 2], `${colourOf(event)}80`);
  }
  for (const event of state.drawn.slice(-PROMINENT)) {
    chart.dot(...placeOf(event), clamp(3 + 0.5 * Math.log10(Math.max(event.score, 1)), 3.5, 6), colourOf(event));
  }
  if (state.drawn.includes(state.chosen)) {
    chart.dot(...placeOf(state.chosen), 11, "transparent", "#fff", 5);
    chart.dot(...placeOf(state.chosen), 11, "transparent", INK, 2);
  }
}

async function start() {
  await loadPixels();
  setUpVessels();
  setUpTable();
  setUpOverview();
  setUpMap();
  setUpCloseUps();
  find("#filters").addEventListener("input", applyFilters);
  find("#filters").addEventListener("submit", (submission) => submission.preventDefault());
  find("#clear").addEventListener("click", () => (find("#filters").reset(), applyFilters()));
  findAll("#fleet tbody tr").forEach((row, index) => onActivate(row, () => chooseCable(DATA.cables[index])));
  chooseCable(state.cable);
  drawCloseUps();
  addEventListener("resize", () => (drawPlaces(), drawCloseUps(), showChosen(), drawHealth()));
  document.body.classList.add("ready");
}
