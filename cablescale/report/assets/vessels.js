// Vessels from AIS: their tracks on the map, and those that crossed the cable and gave no event.

const CROSSING_ROWS = 200;
const LABELLED_TRACKS = 10;
const TRACK_COLOUR = "#7c8794";

function setUpVessels() {
  for (const { vessels } of DATA.cables.filter((cable) => cable.vessels)) {
    const points = rowsOf(vessels.points);
    let used = 0;
    vessels.silent = rowsOf(vessels.silent);
    vessels.tracks = rowsOf(vessels.tracks).map((track) => ({ ...track, points: points.slice(used, (used += track.count)) }));
  }
}

let drawnTracks = []; // each with its `path` in pixels

const timesOfTrack = ({ points }) => [points[0].time, points.at(-1).time];
const explains = (track, event) => track.mmsi === event.vessel_mmsi && overlaps(timesOfTrack(track), timesOf(event));

// The legs that fall in the filtered time. A vessel that explains a listed event has that event's colour.
function drawTracks(chart) {
  const { tracks = [], tracksLeftOut = 0 } = state.cable.vessels ?? {};
  const { time } = state.filter;
  const matched = new Map();
  for (const event of state.drawn.filter((each) => each.vessel_mmsi !== null)) {
    if (!matched.has(event.vessel_mmsi)) matched.set(event.vessel_mmsi, []);
    matched.get(event.vessel_mmsi).push(event);
  }
  drawnTracks = tracks.filter((track) => overlaps(timesOfTrack(track), time)).map((track) => {
    const isInTime = (point, at, all) => overlaps([(all[at - 1] ?? point).time, (all[at + 1] ?? point).time], time);
    const points = track.points.filter(isInTime);
    const event = matched.get(track.mmsi)?.findLast((each) => explains(track, each));
    return { ...track, points, path: points.map(placeOnMap), event };
  });
  const isFew = drawnTracks.length <= LABELLED_TRACKS;
  chart.pen.globalAlpha = clamp(8 / Math.sqrt(drawnTracks.length), 0.12, 1);
  for (const { path, event } of drawnTracks) {
    const colour = event ? colourOf(event) : TRACK_COLOUR;
    if (path.length === 1) chart.dot(...path[0], 2, colour, colour, 0);
    chart.line(path, colour, event ? 1.6 : 1);
    if (isFew) drawArrow(chart, path, colour);
  }
  chart.pen.globalAlpha = 1;
  for (const { path } of drawnTracks.filter(isChosenTrack)) {
    chart.line(path, "#fff", 5);
    chart.line(path, colourOf(state.chosen), 3);
    drawArrow(chart, path, colourOf(state.chosen));
  }
  const leftOut = tracksLeftOut ? `; ${fixed(tracksLeftOut, 0)} more are in tracks.parquet` : "";
  find("#track-note").textContent = tracks.length ? `with vessels' tracks${leftOut}` : "";
}

const isChosenTrack = (track) => state.chosen && explains(track, state.chosen);

// Points along a path, a few pixels apart, that lie well inside the chart.
function pointsInside(chart, path) {
  const [xs, ys] = [[chart.left + 12, chart.right - 12], [chart.top + 12, chart.bottom - 12]];
  const points = path.flatMap(([x, y], at) => {
    const [x1, y1] = path[at + 1] ?? [x, y];
    const steps = clamp(Math.ceil(Math.hypot(x1 - x, y1 - y) / 4), 1, 1000);
    return Array.from({ length: steps }, (_, step) => [x + (x1 - x) * step / steps, y + (y1 - y) * step / steps]);
  });
  return points.filter(([x, y]) => overlaps([x, x], xs) && overlaps([y, y], ys));
}

function drawArrow(chart, path, colour) {
  const points = pointsInside(chart, path);
  const tip = points.at(-1);
  const tail = points.findLast(([x, y]) => Math.hypot(x - tip[0], y - tip[1]) > 3);
  if (!tail) return;
  const heading = Math.atan2(tip[1] - tail[1], tip[0] - tail[0]);
  const barb = (turn) => [tip[0] - 8 * Math.cos(heading + turn), tip[1] - 8 * Math.sin(heading + turn)];
  chart.line([barb(0.45), tip, barb(-0.45)], colour, 1.6);
}

function drawTrackLabels(chart) {
  for (const track of drawnTracks.length <= LABELLED_TRACKS ? drawnTracks : drawnTracks.filter(isChosenTrack)) {
    const [[x, y] = []] = pointsInside(chart, track.path);
    if (x === undefined) continue;
    const label = vesselText(track.name, track.mmsi).slice(0, 30);
    const width = chart.pen.measureText(label).width + 6;
    const left = clamp(x - width / 2, chart.left + 2, chart.right - width - 2);
    chart.fill([left, y - 7, width, 14], "#ffffffd0");
    chart.text(label, left + 3, y, "left", track.event ? INK : FAINT);
  }
}

function describeTrack({ offsetX, offsetY }) {
  let [text, least] = ["", 6];
  for (const { name, mmsi, points, path } of drawnTracks) {
    path.forEach(([x, y], at) => {
      const next = Math.min(at + 1, path.length - 1);
      const [dx, dy] = [path[next][0] - x, path[next][1] - y];
      const share = clamp(((offsetX - x) * dx + (offsetY - y) * dy) / (dx * dx + dy * dy) || 0, 0, 1);
      const distance = Math.hypot(x + share * dx - offsetX, y + share * dy - offsetY);
      if (distance >= least) return;
      least = distance;
      const time = points[at].time + share * (points[next].time - points[at].time);
      text = `${vesselText(name, mmsi)}\n${timeText(time)} UTC`;
    });
  }
  return text;
}

const missedCrossings = () => state.cable.vessels?.silent.filter((crossing) => crossing.examined) ?? [];

function drawCrossingMark(chart, x, y) {
  chart.line([[x, y - 4], [x + 4, y + 3], [x - 4, y + 3], [x, y - 4]], FAINT, 1.2);
}

function drawMissedCrossings(chart) {
  for (const { time, along_m } of missedCrossings()) drawCrossingMark(chart, chart.x(time), chart.y(along_m));
}

function missedCrossingAt(chart, x, y) {
  return missedCrossings().find(({ time, along_m }) => Math.hypot(chart.x(time) - x, chart.y(along_m) - y) < 7);
}

function listCrossings() {
  const { vessels } = state.cable;
  find("#crossings").hidden = !vessels;
  if (!vessels) return;
  const { heard, missed, unexamined, silent } = vessels;
  const crossings = (count) => `${fixed(count, 0)} crossing${count === 1 ? "" : "s"}`;
  const tally = `${fixed(missed, 0)} of ${crossings(heard + missed)} gave no event, where the cable was examined.`;
  const others = unexamined ? ` It was not examined at ${crossings(unexamined)}.` : "";
  const none = "No vessel in the AIS files crossed the cable while it was examined.";
  find("#crossings .tally").textContent = (heard + missed ? tally : none) + others;
  const rows = silent.slice(0, CROSSING_ROWS).map((crossing) => {
    const { time, name, mmsi, along_m, ground_speed_mps, latitude, longitude, examined } = crossing;
    const numbers = [mmsiText(mmsi), kmText(along_m), fixed(ground_speed_mps, 1), fixed(latitude, 5), fixed(longitude, 5)];
    return element("tr", {}, cell(timeText(time)), cell(name), ...numbers.map((text) => cell(text, true)),
      cell(examined ? "yes" : "no"));
  });
  find("#crossings tbody").replaceChildren(...rows);
  find("#crossings .scroll").hidden = !rows.length;
  const hasMore = missed + unexamined > rows.length;
  find("#crossings .remark").textContent = hasMore ? `These are the first ${rows.length}; crossings.csv lists them all.` : "";
}
