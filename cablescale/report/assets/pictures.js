// Pictures are bytes, pixel[time][place], with 0 for what is missing. The browser's own scaling would average a brief
// or narrow event away, so each pixel of the screen takes the strongest of those under it.

let PIXELS;

async function loadPixels() {
  const text = atob(DATA.pixels);
  const bytes = new Uint8Array(text.length);
  for (let at = 0; at < text.length; at++) bytes[at] = text.charCodeAt(at);
  const stream = new Blob([bytes]).stream().pipeThrough(new DecompressionStream("deflate"));
  PIXELS = new Uint8Array(await new Response(stream).arrayBuffer());
}

const rgbOf = (colour) => [1, 3, 5].map((at) => parseInt(colour.slice(at, at + 2), 16));

function rampAt(colours, share) {
  const position = clamp(share, 0, 1) * (colours.length - 1);
  const index = Math.min(Math.floor(position), colours.length - 2);
  const [from, to] = [rgbOf(colours[index]), rgbOf(colours[index + 1])];
  return from.map((value, part) => Math.round(value + (position - index) * (to[part] - value)));
}

// How many steps a picture's scale has, and the colour of each.
function scaleOf({ palette, limit }) {
  const { dbPerStep, levelPower, signedSteps, quietLevels } = DATA.scales;
  const { level, signed, quiet, alarm } = DATA.colours;
  if (palette === "level") return [limit / dbPerStep, (step) => rampAt(level, (step * dbPerStep / limit) ** levelPower)];
  if (palette === "signed") return [2 * signedSteps, (step) => rampAt(signed, step / signedSteps / 2)];
  const loud = (step) => rampAt(alarm, (step - quietLevels) / (254 - quietLevels));
  return [254, (step) => (step < quietLevels ? rampAt(quiet, step / (quietLevels - 1)) : loud(step))];
}

const palettes = new Map();

// For each value of a pixel: its colour as four bytes, and its rank by strength.
function paletteOf(picture) {
  const key = picture.palette === "level" ? picture.limit : picture.palette;
  if (!palettes.has(key)) {
    const [, colourAt] = scaleOf(picture);
    const colours = Array.from({ length: 256 }, (_, pixel) => [...(pixel ? colourAt(pixel - 1) : rgbOf(MISSING)), 255]);
    const zero = picture.palette === "signed" ? DATA.scales.signedSteps + 1 : 1;
    const ranks = Uint8Array.from(colours, (_, pixel) => pixel && 1 + Math.abs(pixel - zero));
    palettes.set(key, { colours: new Uint32Array(Uint8Array.from(colours.flat()).buffer), ranks });
  }
  return palettes.get(key);
}

function drawScale(chart, picture, [x, y, width, height]) {
  const [steps, colourAt] = scaleOf(picture);
  for (let at = 0; at < width; at++) chart.fill([x + at, y, 1.5, height], `rgb(${colourAt(steps * at / (width - 1))})`);
}

// For each of the screen's pixels from `first` to `stop`, the picture's pixels under it: [first, stop].
function sourcesOf(first, stop, start, length, count) {
  const at = (pixel) => (pixel - start) / length * count;
  const last = stop - first - 1;
  return Array.from({ length: last + 1 }, (_, index) => {
    const low = clamp(index ? Math.round(at(first + index)) : Math.floor(at(first)), 0, count);
    const high = clamp(index < last ? Math.round(at(first + index + 1)) : Math.ceil(at(stop)), 0, count);
    const middle = clamp(Math.floor(at(first + index + 0.5)), 0, count - 1);
    return high > low ? [low, high] : [middle, middle + 1];
  });
}

function drawPicture(chart, picture) {
  const density = devicePixelRatio;
  const [x, y, width, height] = chart.box(picture.time, picture.range).map((value) => value * density);
  const left = Math.floor(Math.max(x, chart.left * density));
  const right = Math.ceil(Math.min(x + width, chart.right * density));
  const top = Math.floor(Math.max(y, chart.top * density));
  const bottom = Math.ceil(Math.min(y + height, chart.bottom * density));
  if (!(right > left && bottom > top)) return;
  const [times, places] = picture.shape;
  const columns = sourcesOf(left, right, x, width, times);
  const rows = sourcesOf(-bottom, -top, -(y + height), height, places); // upward
  const [lowest, highest] = [rows[0][0], rows.at(-1)[1]];
  const { colours, ranks } = paletteOf(picture);
  const image = new ImageData(columns.length, rows.length);
  const screen = new Uint32Array(image.data.buffer);
  const line = new Uint8Array(places);
  columns.forEach(([first, stop], column) => {
    line.fill(0);
    for (let time = first; time < stop; time++) {
      const offset = picture.offset + time * places;
      for (let place = lowest; place < highest; place++) {
        if (ranks[PIXELS[offset + place]] > ranks[line[place]]) line[place] = PIXELS[offset + place];
      }
    }
    for (let row = 0; row < rows.length; row++) {
      let strongest = 0;
      for (let place = rows[row][0]; place < rows[row][1]; place++) {
        if (ranks[line[place]] > ranks[strongest]) strongest = line[place];
      }
      screen[(rows.length - 1 - row) * columns.length + column] = colours[strongest];
    }
  });
  chart.pen.putImageData(image, left, top);
}
