// A canvas with two linear axes.

const INK = "#16263a";
const FAINT = "#5d6d80";
const GRID = "#e6ebf1";
const BLUE = "#0b62a4";
const RED = "#bd2f52";
const MISSING = "#e2e5e9";

class Chart {
  constructor(canvas, xRange, yRange, margins = {}) {
    const { left = 52, right = 10, top = 8, bottom = 36 } = margins;
    const [width, height, density] = [canvas.clientWidth, canvas.clientHeight, devicePixelRatio];
    Object.assign(canvas, { width: Math.round(width * density), height: Math.round(height * density) });
    Object.assign(this, { xRange, yRange, left, top, right: width - right, bottom: height - bottom });
    this.width = this.right - left;
    this.height = this.bottom - top;
    this.pen = canvas.getContext("2d");
    this.pen.scale(density, density);
    this.pen.font = `11px ${getComputedStyle(canvas).fontFamily}`;
    this.pen.lineJoin = "round";
  }

  x(value) { return this.left + this.width * (value - this.xRange[0]) / span(this.xRange); }
  y(value) { return this.bottom - this.height * (value - this.yRange[0]) / span(this.yRange); }
  xAt(pixel) { return this.xRange[0] + span(this.xRange) * clamp((pixel - this.left) / this.width, 0, 1); }
  yAt(pixel) { return this.yRange[0] + span(this.yRange) * clamp((this.bottom - pixel) / this.height, 0, 1); }

  // [left, top, width, height] in pixels, widened about its middle to stay visible.
  box([x0, x1], [y0, y1], least = 0) {
    const [width, height] = [Math.max(this.x(x1) - this.x(x0), least), Math.max(this.y(y0) - this.y(y1), least)];
    return [(this.x(x0) + this.x(x1) - width) / 2, (this.y(y0) + this.y(y1) - height) / 2, width, height];
  }

  inside(draw) {
    this.pen.save();
    this.pen.beginPath();
    this.pen.rect(this.left, this.top, this.width, this.height);
    this.pen.clip();
    draw();
    this.pen.restore();
  }

  fill(box, style) {
    this.pen.fillStyle = style;
    this.pen.fillRect(...box);
  }

  outline(box, colour, lineWidth = 1) {
    Object.assign(this.pen, { strokeStyle: colour, lineWidth });
    this.pen.strokeRect(...box);
  }

  // Points are in pixels; null breaks the line.
  line(points, colour, lineWidth = 1, dashes = []) {
    Object.assign(this.pen, { strokeStyle: colour, lineWidth });
    this.pen.setLineDash(dashes);
    this.pen.beginPath();
    points.forEach((point, index) => point && this.pen[points[index - 1] ? "lineTo" : "moveTo"](...point));
    this.pen.stroke();
    this.pen.setLineDash([]);
  }

  dot(x, y, radius, fillStyle, strokeStyle = "#fff", lineWidth = 1) {
    Object.assign(this.pen, { fillStyle, strokeStyle, lineWidth });
    this.pen.beginPath();
    this.pen.arc(x, y, radius, 0, 2 * Math.PI);
    this.pen.fill();
    if (lineWidth) this.pen.stroke();
  }

  text(text, x, y, textAlign = "center", fillStyle = FAINT, mostWidth = undefined) {
    Object.assign(this.pen, { textAlign, textBaseline: "middle", fillStyle });
    this.pen.fillText(text, x, y, mostWidth);
  }

  // Ticks are [value, label] pairs.
  axes(xTicks, yTicks, xTitle = "", yTitle = "", grid = false) {
    let free = -Infinity; // where the next label may begin
    for (const [value, label] of xTicks) {
      const x = Math.round(this.x(value)) + 0.5;
      const reach = this.pen.measureText(label).width / 2;
      this.line([[x, grid ? this.top : this.bottom], [x, this.bottom + 4]], grid ? GRID : FAINT);
      if (x - reach < free || x + reach > this.pen.canvas.clientWidth) continue;
      this.text(label, x, this.bottom + 12);
      free = x + reach + 6;
    }
    for (const [value, label] of yTicks) {
      const y = Math.round(this.y(value)) + 0.5;
      this.line([[this.left - 4, y], [grid ? this.right : this.left, y]], grid ? GRID : FAINT);
      this.text(label, this.left - 7, y, "right");
    }
    this.outline([this.left + 0.5, this.top + 0.5, this.width, this.height], "#c3ceda");
    this.text(xTitle, this.left + this.width / 2, this.bottom + 28);
    this.pen.save();
    this.pen.rotate(-Math.PI / 2);
    this.text(yTitle, -(this.top + this.height / 2), 7);
    this.pen.restore();
  }

  timeAxis() {
    const dates = [...new Set(this.xRange.map((ms) => timeText(ms, 10)))].join(" to ");
    return [timeTicks(this.xRange, Math.max(this.width / 75, 4)), `${dates} UTC`];
  }
}

const span = ([low, high]) => high - low;
const clamp = (value, low, high) => Math.min(Math.max(value, low), high);
const limits = (values) => [Math.min(...values), Math.max(...values)];

function multiples(range, step) {
  const [first, last] = [Math.ceil(Math.min(...range) / step - 1e-9), Math.floor(Math.max(...range) / step + 1e-9)];
  return Array.from({ length: clamp(last - first + 1, 0, 100) || 0 }, (_, index) => (first + index) * step);
}

function roundStep(least) {
  const power = 10 ** Math.floor(Math.log10(least));
  return power * [1, 2, 5, 10].find((factor) => factor * power >= least);
}

function ticks(range, most, label = plain) {
  return multiples(range, roundStep(Math.abs(span(range)) / Math.max(most, 2))).map((value) => [value, label(value)]);
}

const kmTicks = (range, most) => ticks(range, most, (metres) => plain(metres / 1000));

function timeTicks(range, most) {
  const least = span(range) / Math.max(most, 2);
  const seconds = [1, 2, 5, 10, 15, 30, 60, 120, 300, 600, 900, 1800, 3600, 7200, 10800, 21600, 43200, 86400];
  const clockStep = 1000 * seconds.find((step) => 1000 * step >= least);
  const step = least <= 500 ? roundStep(Math.max(least, 1)) : clockStep || 864e5 * roundStep(least / 864e5);
  const end = step < 100 ? 23 : step < 1000 ? 21 : step < 6e4 ? 19 : 16;
  const isMidnight = (ms) => step >= 6e4 && ms % 864e5 === 0;
  return multiples(range, step).map((ms) => [ms, isMidnight(ms) ? timeText(ms, 10) : timeText(ms, end).slice(11)]);
}
