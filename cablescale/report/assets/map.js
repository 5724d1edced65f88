// The route on a chart with equal scales east and north, and the depth along it.

let mapChart;

function placeOnMap({ latitude, longitude }) {
  if (latitude === null) return [NaN, NaN];
  const turns = Math.round((mapChart.xRange[0] + span(mapChart.xRange) / 2 - longitude) / 360);
  return [mapChart.x(longitude + 360 * turns), mapChart.y(latitude)];
}

function routeAt(route, metres) {
  const after = Math.max(route.metres.findIndex((value) => value >= metres), 1);
  const fraction = (metres - route.metres[after - 1]) / (route.metres[after] - route.metres[after - 1] || 1);
  const between = (values) => values[after - 1] + fraction * (values[after] - values[after - 1]);
  return [mapChart.x(between(route.longitude)), mapChart.y(between(route.latitude))];
}

function routeBetween(route, range) {
  const [low, high] = range.map((metres) => clamp(metres, ...limits(route.metres)));
  const corners = route.metres.filter((metres) => metres > low && metres < high);
  return low < high ? [low, ...corners, high].map((metres) => routeAt(route, metres)) : [];
}

function degreesText(degrees, [positive, negative]) {
  const wrapped = Number((degrees - 360 * Math.round(degrees / 360)).toFixed(6));
  return `${Math.abs(wrapped)}°${wrapped % 180 === 0 ? "" : wrapped > 0 ? positive : negative}`;
}

function fitMap(chart, route) {
  const [east, north] = [limits(route.longitude), limits(route.latitude)];
  const shrink = Math.max(Math.cos((north[0] + north[1]) * Math.PI / 360), 0.01);
  const perPixel = Math.max(span(east) * shrink / (chart.width - 90), span(north) / (chart.height - 50), 2e-6);
  const around = ([low, high], size) => [(low + high - size) / 2, (low + high + size) / 2];
  chart.xRange = around(east, perPixel * chart.width / shrink);
  chart.yRange = around(north, perPixel * chart.height);
}

function drawMap() {
  const { route, zones } = state.cable;
  const hasDepth = route.depth.some((depth) => depth !== null);
  find("#depth").hidden = !hasDepth;
  const chart = (mapChart = new Chart(find("#chart"), null, null, { left: 58, right: 4, top: 4, bottom: 22 }));
  fitMap(chart, route);
  chart.fill([chart.left, chart.top, chart.width, chart.height], "#f6fafd");
  const meridians = ticks(chart.xRange, chart.width / 65, (degrees) => degreesText(degrees, "EW"));
  chart.axes(meridians, ticks(chart.yRange, 5, (degrees) => degreesText(degrees, "NS")), "", "", true);
  chart.inside(() => {
    for (const zone of zones) chart.line(routeBetween(route, metresOf(zone)), zone.mute ? "#c4cad2" : "#f9e2a4", 14);
    drawTracks(chart);
    chart.line(routeBetween(route, limits(route.metres)), INK, 1.8);
    for (const [metres, label] of kmTicks(limits(route.metres), 5)) drawDistanceMark(chart, route, metres, label);
    drawTrackLabels(chart);
    drawEventDots(chart, placeOnMap);
  });
  if (hasDepth) drawDepth(route);
}

function drawDistanceMark(chart, route, metres, label) {
  const whole = limits(route.metres);
  const near = (side) => routeAt(route, clamp(metres + side * span(whole) / 20, ...whole));
  const [[x, y], [x0, y0], [x1, y1]] = [near(0), near(-1), near(1)];
  const across = Math.atan2(y1 - y0, x1 - x0) + Math.PI / 2;
  const [dx, dy] = [Math.cos(across), Math.sin(across)];
  chart.line([[x, y], [x + 8 * dx, y + 8 * dy]], INK);
  chart.text(`${label} km`, x + 26 * dx, y + 17 * dy);
}

function drawDepth(route) {
  const [shallowest, deepest] = limits(route.depth.filter((depth) => depth !== null));
  const depths = [deepest + 0.15 * (deepest - shallowest) + 1, Math.min(shallowest, 0)];
  const chart = new Chart(find("#depth"), limits(route.metres), depths, { left: 58, right: 4, top: 10, bottom: 36 });
  const points = route.depth.map((depth, at) => (depth === null ? null : [chart.x(route.metres[at]), chart.y(depth)]));
  chart.axes(kmTicks(chart.xRange, chart.width / 50), ticks(depths, 3), "distance (km)", "depth (m)", true);
  chart.line(points, BLUE, 1.5);
}

function setUpMap() {
  find("#chart").addEventListener("click", watchPointer(find("#chart"), placeOnMap, describeTrack));
}
