// The activity over time and distance, with events, zones and the stretches not examined. It shows the filtered range.

let overviewChart;

const placeInOverview = (event) => [overviewChart.x(event.peak_time), overviewChart.y(event.peak_m)];
const ownCoverage = () => COVERAGE.filter((stretch) => stretch.cable === state.cable.name);

function narrowed(whole, wanted) {
  const range = [Math.max(whole[0], wanted[0]), Math.min(whole[1], wanted[1])];
  return span(range) > 0 ? range : whole;
}

function drawOverview() {
  const { overview } = state.cable;
  const [time, metres] = [narrowed(overview.time, state.filter.time), narrowed(overview.metres, state.filter.metres)];
  const chart = (overviewChart = new Chart(find("#overview canvas"), time, metres, { top: 36 }));
  const hatching = hatchPattern(chart.pen);
  chart.inside(() => {
    chart.fill(chart.box(overview.time, overview.metres), MISSING);
    drawPicture(chart, overview.picture);
    drawDetails(chart, overview.picture);
    for (const stretch of ownCoverage()) chart.fill(chart.box(timesOf(stretch), metresOf(stretch), 1.5), hatching);
    for (const event of state.drawn.slice(-PROMINENT)) drawExtent(chart, event);
    drawMissedCrossings(chart);
    if (state.drawn.length <= 30) drawLabels(chart);
    drawEventDots(chart, placeInOverview);
    for (const zone of state.cable.zones) drawZone(chart, zone);
  });
  const [xTicks, xTitle] = chart.timeAxis();
  chart.axes(xTicks, kmTicks(metres, 8), xTitle, "distance (km)");
  drawOverviewLegend(chart, overview, hatching);
}

// Once the overview's own pixels show, finer pictures are laid over it around the events, the finest last.
function drawDetails(chart, overview) {
  const pixelOf = ({ time, range, shape }) => chart.box(time, range).slice(2).map((size, axis) => size / shape[axis]);
  const coarse = pixelOf(overview);
  const isFiner = (detail) => pixelOf(detail).some((size, axis) => coarse[axis] > 2 && size < coarse[axis] / 1.5);
  const isSeen = (detail) => overlaps(detail.time, chart.xRange) && overlaps(detail.range, chart.yRange);
  const own = EVENTS.filter((event) => event.detail && event.cable === state.cable.name).map(({ detail }) => detail);
  const details = own.filter(isSeen).filter(isFiner).sort((a, b) => pixelOf(b)[0] - pixelOf(a)[0]);
  for (const detail of details) drawPicture(chart, { ...detail, limit: overview.limit });
}

function hatchPattern(pen) {
  const tile = element("canvas", { width: 7, height: 7 });
  const tilePen = tile.getContext("2d");
  tilePen.fillStyle = "#cfd4dab0";
  tilePen.fillRect(0, 0, 7, 7);
  tilePen.fillStyle = "#7c8794";
  for (let step = 0; step < 7; step++) tilePen.fillRect(step, 6 - step, 1, 1);
  return pen.createPattern(tile, "repeat");
}

function drawZone(chart, zone) {
  if (!overlaps(metresOf(zone), chart.yRange)) return;
  const [top, bottom] = [chart.y(zone.end_m), chart.y(zone.start_m)];
  for (const y of [top, bottom]) chart.line([[chart.left, y], [chart.right, y]], "#5d6d8090", 1, [2, 4]);
  const label = zone.mute ? `${zone.name} (muted)` : zone.name;
  const y = clamp(top + 10, chart.top + 10, chart.bottom - 10);
  chart.fill([chart.left + 3, y - 7, chart.pen.measureText(label).width + 8, 14], "#ffffffd0");
  chart.text(label, chart.left + 7, y, "left", INK);
}

function drawExtent(chart, event) {
  const [x, y, width, height] = chart.box(timesOf(event), metresOf(event));
  if (DATA.trackKinds.includes(event.kind)) {
    const [from, to] = event.speed_mps < 0 ? [y, y + height] : [y + height, y];
    chart.line([[x, from], [x + width, to]], colourOf(event), 1.5);
  } else if (Math.max(width, height) > 8) {
    const margin = width < 1 ? 0 : 2;
    chart.outline([x - margin, y - margin, width + 2 * margin, height + 2 * margin], colourOf(event));
  }
}

// The strongest few are named, where there is room.
function drawLabels(chart) {
  const taken = [];
  for (const event of state.drawn.slice(-8).reverse()) {
    const [[x, y], label] = [placeInOverview(event), vesselOf(event).slice(0, 30) || event.kind];
    if (x < chart.left || x > chart.right || y < chart.top || y > chart.bottom) continue;
    const width = chart.pen.measureText(label).width + 10;
    const left = clamp(x - width / 2, chart.left + 2, chart.right - width - 2);
    const top = y > chart.top + 28 ? y - 25 : y + 9;
    if (taken.some(([xs, ys]) => overlaps(xs, [left, left + width]) && overlaps(ys, [top, top + 16]))) continue;
    taken.push([[left, left + width], [top, top + 16]]);
    chart.fill([left, top, width, 16], "#ffffffe8");
    chart.outline([left, top, width, 16], colourOf(event));
    chart.text(label, left + 5, top + 8.5, "left", INK);
  }
}

function drawOverviewLegend(chart, { picture, threshold }, hatching) {
  const left = chart.left + chart.pen.measureText(picture.title).width + 10;
  const width = clamp(chart.right - left - 230, 60, 200);
  chart.text(picture.title, chart.left, 7, "left", INK);
  drawScale(chart, picture, [left, 2, width, 10]);
  const marks = picture.palette === "score" ? scoreMarks(threshold, picture.limit) : levelMarks(picture.limit);
  let lastLabel = -Infinity;
  for (const [share, label] of marks) {
    if (share * width - lastLabel < 28) continue;
    lastLabel = share * width;
    chart.text(label, left + lastLabel, 22);
  }
  chart.fill([left + width + 24, 2, 20, 10], hatching);
  chart.text("not examined", left + width + 50, 7, "left");
  if (!missedCrossings().length) return;
  drawCrossingMark(chart, left + width + 34, 22);
  chart.text("crossed, with no event", left + width + 50, 22, "left");
}

const levelMarks = (limit) => multiples([0, limit], 5).map((level) => [level / limit, level < limit ? level : `${level} dB`]);

function scoreMarks(threshold, highest) {
  const quiet = DATA.scales.quietLevels / 255;
  const share = (score) => quiet + (1 - quiet) * Math.log(score / threshold) / Math.log(highest / threshold);
  const powers = multiples([Math.log10(threshold), Math.log10(highest)], 1).map((power) => 10 ** power);
  return [threshold, ...powers].map((score) => [share(score), compact(score)]);
}

function describePoint({ offsetX, offsetY }) {
  const chart = overviewChart;
  if (offsetX < chart.left || offsetX > chart.right || offsetY < chart.top || offsetY > chart.bottom) return "";
  const time = [chart.xAt(offsetX - 2), chart.xAt(offsetX + 2)];
  const metres = [chart.yAt(offsetY + 2), chart.yAt(offsetY - 2)];
  const crossing = missedCrossingAt(chart, offsetX, offsetY);
  if (crossing) return `${vesselText(crossing.name, crossing.mmsi)} crossed and gave no event\n${timeText(crossing.time)} UTC`;
  const stretch = ownCoverage().find((row) => overlaps(timesOf(row), time) && overlaps(metresOf(row), metres));
  const place = `${timeText(chart.xAt(offsetX))} UTC, ${kmText(chart.yAt(offsetY))} km`;
  return stretch ? `${place}\nNot examined: ${stretch.reason}` : place;
}

function setRange(time, metres) {
  const text = (ms) => timeText(ms, span(time) < 6e4 ? 23 : 19);
  [FORM.fromTime.value, FORM.toTime.value] = time ? time.map(text) : ["", ""];
  [FORM.fromKm.value, FORM.toKm.value] = metres ? metres.map((value) => (value / 1000).toFixed(3)) : ["", ""];
  applyFilters();
}

function setUpOverview() {
  const canvas = find("#overview canvas");
  const click = watchPointer(canvas, placeInOverview, describePoint);
  let drag = null;
  canvas.addEventListener("pointerdown", ({ offsetX, offsetY, pointerId, button }) => {
    if (button !== 0) return;
    canvas.setPointerCapture(pointerId);
    drag = { x: offsetX, y: offsetY, backdrop: overviewChart.pen.getImageData(0, 0, canvas.width, canvas.height) };
  });
  canvas.addEventListener("pointermove", ({ offsetX, offsetY }) => {
    if (!drag) return;
    const box = [drag.x, drag.y, offsetX - drag.x, offsetY - drag.y];
    overviewChart.pen.putImageData(drag.backdrop, 0, 0);
    overviewChart.fill(box, `${BLUE}20`);
    overviewChart.outline(box, BLUE);
  });
  canvas.addEventListener("pointercancel", () => ((drag = null), drawOverview()));
  canvas.addEventListener("pointerup", (pointer) => {
    if (!drag) return;
    const [chart, xs, ys] = [overviewChart, limits([drag.x, pointer.offsetX]), limits([drag.y, pointer.offsetY])];
    chart.pen.putImageData(drag.backdrop, 0, 0);
    drag = null;
    if (Math.max(span(xs), span(ys)) < 6) return click(pointer);
    // A flat or upright stroke zooms along its own axis alone.
    const time = span(xs) < 6 ? chart.xRange : xs.map((x) => chart.xAt(x));
    setRange(time, span(ys) < 6 ? chart.yRange : ys.map((y) => chart.yAt(y)).reverse());
  });
  canvas.addEventListener("dblclick", () => setRange(null, null));
}
