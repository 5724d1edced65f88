// Events in detail. Any can be chosen; a few have pictures from their samples as well as from the activity map.

const CLOSE_UP_MARGINS = { top: 24, bottom: 22 };
let listedCloseUps = []; // a function to draw each

function setUpCloseUps() {
  const byId = new Map(EVENTS.map((event) => [event.event_id, event]));
  for (const closeUp of DATA.closeUps) if (byId.has(closeUp.id)) byId.get(closeUp.id).closeUp = closeUp;
  listedCloseUps = EVENTS.filter((event) => event.closeUp).map((event) => addCloseUp(find("#close-ups"), event));
  find("#close-ups").hidden = !listedCloseUps.length;
  find("#chosen").hidden = !EVENTS.length;
}

const drawCloseUps = () => listedCloseUps.forEach((draw) => draw());

function showChosen() {
  find("#chosen div").replaceChildren();
  if (state.chosen) addCloseUp(find("#chosen div"), state.chosen)();
}

// Returns a function that draws it.
function addCloseUp(parent, event) {
  const panels = panelsOf(event);
  const canvases = panels.map(([ariaLabel]) => element("canvas", { role: "img", ariaLabel }));
  const details = element("small", {}, `${event.cable}, ${timeText(event.start_time)} UTC, ${event.event_id}`);
  const zoom = element("button", { onclick: () => zoomTo(event) }, "Zoom the overview");
  const heading = element("h3", {}, zoom, kindLabel(event, eventText(event)), details);
  parent.append(element("article", {}, heading, element("div", { className: "multiples" }, ...canvases)));
  return () => panels.forEach(([, draw], index) => draw(canvases[index]));
}

// [name, function of a canvas] for each.
function panelsOf(event) {
  const { whole, waves, spectrogram, score } = event.closeUp ?? {};
  const waterfall = (picture, ...view) => [picture.title, (canvas) => drawWaterfall(canvas, picture, event, ...view)];
  const panels = [];
  // The samples of a steady load lie under the swell, which the map's template cancels.
  if (event.picture && (!whole || event.picture.palette === "signed")) panels.push(waterfall(event.picture));
  if (whole) panels.push(waterfall(whole));
  const overview = cableOf(event)?.overview;
  if (!panels.length && overview) panels.push(waterfall(overview.picture, ...surroundings(event)));
  if (waves) panels.push([waves.title, (canvas) => drawWaterfall(canvas, waves)]);
  if (spectrogram) panels.push([spectrogram.title, (canvas) => drawSpectrogram(canvas, spectrogram, event)]);
  if (event.fits) panels.push(["Range against time", (canvas) => drawRange(canvas, event)]);
  else if (score) panels.push(["Score against its threshold", (canvas) => drawScore(canvas, event.closeUp, event)]);
  return panels;
}

const cableOf = (event) => DATA.cables.find((cable) => cable.name === event.cable);

// The ranges of time and distance in which to see an event: those of its own picture, or some pixels of the overview.
function surroundings(event) {
  if (event.picture) return [event.picture.time, event.picture.range];
  const { time, range, shape } = cableOf(event).overview.picture;
  const around = (own, whole, pixels) => {
    const margin = Math.max(span(own) / 4, 10 * span(whole) / pixels);
    return narrowed(whole, [own[0] - margin, own[1] + margin]);
  };
  return [around(timesOf(event), time, shape[0]), around(metresOf(event), range, shape[1])];
}

function zoomTo(event) {
  chooseEvent(event);
  setRange(...surroundings(event));
  find("#overview").scrollIntoView();
}

function drawWaterfall(canvas, picture, event, time = picture.time, metres = picture.range) {
  const chart = new Chart(canvas, time, metres, CLOSE_UP_MARGINS);
  chart.inside(() => {
    drawPicture(chart, picture);
    if (event) drawOutline(chart, chart.box(timesOf(event), metresOf(event), 4));
  });
  chart.axes(chart.timeAxis()[0], kmTicks(metres, 5), "", "distance (km)");
  drawHeading(chart, picture);
}

function drawSpectrogram(canvas, picture, event) {
  const range = picture.range.map(Math.log10);
  const chart = new Chart(canvas, picture.time, range, CLOSE_UP_MARGINS);
  const band = event.low_hz > 0 ? [event.low_hz, event.high_hz].map(Math.log10) : range;
  chart.inside(() => {
    drawPicture(chart, { ...picture, range });
    drawOutline(chart, chart.box(timesOf(event), band, 4));
  });
  const factors = span(range) > 2.5 ? [1] : [1, 2, 5];
  const marks = multiples([range[0] - 1, range[1]], 1).flatMap((power) => factors.map((each) => each * 10 ** power));
  const yTicks = marks.map((hertz) => [Math.log10(hertz), plain(hertz)]).filter(([at]) => overlaps([at, at], range));
  chart.axes(chart.timeAxis()[0], yTicks, "", "frequency (Hz)");
  drawHeading(chart, picture);
}

function drawOutline(chart, [x, y, width, height]) {
  const corners = [[x - 2, y - 2], [x + width + 2, y - 2], [x + width + 2, y + height + 2], [x - 2, y + height + 2]];
  chart.line([...corners, corners[0]], `${INK}a0`, 1, [4, 3]);
}

function drawHeading(chart, picture) {
  const { limit, palette, title } = picture;
  const size = limit >= 0.01 && limit < 1e5 ? limit : limit.toExponential();
  const scale = { level: `${limit} dB`, signed: `±${size}`, score: compact(limit) }[palette];
  const left = chart.right - chart.pen.measureText(scale).width - 34;
  chart.text(title, 4, 13, "left", INK, left - 10);
  drawScale(chart, picture, [left, 9, 30, 8]);
  chart.text(scale, chart.right, 13, "right");
}

// Each dot is one fit of the wavefronts, and is paler the less coherent that was.
function drawRange(canvas, event) {
  const time = event.closeUp?.whole.time ?? surroundings(event)[0];
  const furthest = event.fits.reduce((most, fit) => Math.max(most, fit.range_m), 10);
  const range = [-0.05 * furthest, 1.1 * furthest];
  const chart = new Chart(canvas, time, range, CLOSE_UP_MARGINS);
  chart.axes(chart.timeAxis()[0], ticks(range, 5), "", "range (m)", true);
  chart.inside(() => {
    for (const fit of event.fits) {
      chart.pen.globalAlpha = clamp(fit.coherence ?? 1, 0.25, 1);
      chart.dot(chart.x(fit.time), chart.y(fit.range_m), 2.5, BLUE, BLUE, 0);
    }
    chart.pen.globalAlpha = 1;
    if (event.range_m !== null) chart.dot(chart.x(event.peak_time), chart.y(event.range_m), 6, "transparent", RED, 1.5);
  });
  chart.text("Range from the fibre", 4, 13, "left", INK);
  if (event.range_m !== null) chart.text(`closest ${fixed(event.range_m, 0)} m`, chart.right, 13, "right", RED);
}

function drawScore(canvas, { whole: { time }, score, threshold }, event) {
  const height = (value) => Math.log10(Math.max(value, 1));
  const range = [-0.05, 1.08 * height(Math.max(...score, 3 * threshold))];
  const chart = new Chart(canvas, time, range, CLOSE_UP_MARGINS);
  const powers = multiples(range, Math.ceil(range[1] / 6)).map((power) => [power, compact(10 ** power)]);
  const step = span(time) / score.length;
  const point = (value, at) => (value === null ? null : [chart.x(time[0] + (at + 0.5) * step), chart.y(height(value))]);
  const y = chart.y(height(threshold));
  chart.axes(chart.timeAxis()[0], powers, "", "score", true);
  chart.inside(() => {
    chart.fill(chart.box(timesOf(event), range, 2), `${colourOf(event)}1c`);
    chart.line([[chart.left, y], [chart.right, y]], RED, 1.2, [5, 3]);
    chart.line(score.map(point), INK, 1.4);
  });
  chart.text("Highest score", 4, 13, "left", INK);
  chart.text(`threshold ${scoreText(threshold)}`, chart.right, 13, "right", RED);
}
