// Draws the maps from the data that frames.py and page.py packed. Names are only ever set as text.

const data = JSON.parse(document.getElementById("data").textContent);
const { maps, region, stations } = data;
const byId = (id) => document.getElementById(id);

const MAP_UNITS = 1000; // across a map, for its coasts and borders
const PIXELS_A_MAP = 260000;
const STATES = ["not used", "used", "doubted"];
const ABSENT = 0;
const DOUBTED = 2;
const GROUND_COLOUR = [125, 122, 118];
const FRAME_MS = 200;
const RELOAD_MS = 60000;

async function unpacked(text) {
  const bytes = Uint8Array.from(atob(text), (letter) => letter.charCodeAt(0));
  const stream = new Blob([bytes]).stream().pipeThrough(new DecompressionStream("deflate"));
  return new Uint8Array(await new Response(stream).arrayBuffer());
}

/** The values of all frames, from second differences that wrap round as bytes do. */
async function planeValues(plane) {
  const codes = await unpacked(plane.differences);
  for (let node = 0; node < codes.length; node++) {
    if (node % maps.columns) codes[node] += codes[node - 1];
  }
  for (let node = 0; node < codes.length; node++) {
    if (node % (maps.rows * maps.columns) >= maps.columns) codes[node] += codes[node - maps.columns];
  }
  return Float32Array.from(codes, (code) => (code === plane.missing ? NaN : plane.low + code * plane.step));
}

function frameOf(values, frame, size = maps.rows * maps.columns) {
  return values.subarray(frame * size, (frame + 1) * size);
}

/** Bilinear, at shares of the map's width from the west and of its height from the north. */
function sample(values, across, down) {
  const column = across * (maps.columns - 1);
  const row = (1 - down) * (maps.rows - 1);
  const west = Math.min(Math.floor(column), maps.columns - 2);
  const south = Math.min(Math.floor(row), maps.rows - 2);
  const node = south * maps.columns + west;
  const eastward = column - west;
  const lower = values[node] * (1 - eastward) + values[node + 1] * eastward;
  const upper = values[node + maps.columns] * (1 - eastward) + values[node + maps.columns + 1] * eastward;
  return lower + (upper - lower) * (row - south);
}

function stationPlace(station) {
  return {
    across: (stations.longitudes[station] - region.west) / (region.east - region.west),
    down: (region.north - stations.latitudes[station]) / (region.north - region.south),
  };
}

function positionText(across, down) {
  const north = region.north - down * (region.north - region.south);
  const east = ((region.west + across * (region.east - region.west) + 540) % 360) - 180;
  return `${Math.abs(north).toFixed(2)}°${north < 0 ? "S" : "N"} ${Math.abs(east).toFixed(2)}°${east < 0 ? "W" : "E"}`;
}

function added(parent, tag, text = "") {
  const element = parent.appendChild(document.createElement(tag));
  element.textContent = text;
  return element;
}

/** The map of the whole column, whose number is 0, or of one of the heights. */
class Panel {
  constructor(number) {
    this.number = number;
    this.height = number ? maps.heights[number - 1] : Infinity;
    const figure = added(byId("panels"), "figure");
    this.caption = added(figure, "figcaption");
    this.canvas = added(figure, "canvas");
    this.canvas.width = Math.round(Math.sqrt(PIXELS_A_MAP / region.tallness));
    this.canvas.height = Math.round(this.canvas.width * region.tallness);
    this.canvas.onpointermove = (event) => this.read(event);
    this.bar = added(figure, "div");
    this.bar.className = "bar";
  }

  show(variable) {
    this.variable = variable;
    this.caption.textContent = variable.label + (this.number ? `, ${this.height} m above sea level` : "");
    this.colours = variable.colours.map((hex) => [1, 3, 5].map((at) => parseInt(hex.slice(at, at + 2), 16)));
    this.bar.replaceChildren();
    variable.colours.forEach((colour, band) => {
      const swatch = added(this.bar, "div");
      swatch.style.background = colour;
      if (variable.ticks.includes(variable.levels[band])) added(swatch, "span", variable.levels[band]);
    });
  }

  draw(frame) {
    this.frame = frame;
    this.values = frameOf(this.variable.values[Math.max(this.number - 1, 0)], frame);
    this.informed = frameOf(informed[this.number], frame);
    const context = this.canvas.getContext("2d");
    const image = context.createImageData(this.canvas.width, this.canvas.height);
    for (let y = 0; y < image.height; y++) {
      for (let x = 0; x < image.width; x++) this.paint(image, x, y);
    }
    context.putImageData(image, 0, 0);
    this.drawOutlines(context);
    this.drawStations(context);
  }

  paint(image, x, y) {
    const across = (x + 0.5) / image.width;
    const down = (y + 0.5) / image.height;
    const value = sample(this.values, across, down);
    const isUnderground = sample(ground, across, down) > this.height;
    if (Number.isNaN(value) && !isUnderground) return;
    const levels = this.variable.levels; // evenly spaced
    const band = Math.min(Math.max(Math.floor((value - levels[0]) / (levels[1] - levels[0])) + 1, 0), levels.length);
    const colour = isUnderground ? GROUND_COLOUR : this.colours[band];
    const isHatched = !isUnderground && sample(this.informed, across, down) < 0.5;
    const hatching = (x + y) % 9 ? 255 : 140;
    const first = 4 * (y * image.width + x);
    for (let channel = 0; channel < 3; channel++) {
      image.data[first + channel] = isHatched ? 0.32 * colour[channel] + 0.68 * hatching : colour[channel];
    }
    image.data[first + 3] = 255;
  }

  drawOutlines(context) {
    const scale = this.canvas.width / MAP_UNITS;
    context.setTransform(scale, 0, 0, scale, 0, 0);
    context.strokeStyle = "#222";
    context.lineJoin = "round";
    context.lineWidth = 1 / scale;
    context.stroke(coasts);
    context.lineWidth = 0.55 / scale;
    context.stroke(borders);
    context.resetTransform();
  }

  drawStations(context) {
    const size = stations.names.length > 150 ? 2.5 : 4;
    frameOf(states, this.frame, stations.names.length).forEach((state, station) => {
      if (state === ABSENT) return;
      const { across, down } = stationPlace(station);
      context.setTransform(1, 0, 0, 1, across * this.canvas.width, down * this.canvas.height);
      const mark = new Path2D(state === DOUBTED ? "M-5-5L5 5M-5 5L5-5" : `M0 ${-size}L${size} ${size}H${-size}Z`);
      context.strokeStyle = "white";
      context.lineWidth = state === DOUBTED ? 5 : 1.2;
      context.stroke(mark);
      context.fillStyle = "black";
      context.fill(mark);
      if (state === DOUBTED) {
        context.strokeStyle = "#d7191c";
        context.lineWidth = 3;
        context.stroke(mark);
      }
    });
    context.resetTransform();
  }

  read(event) {
    const box = this.canvas.getBoundingClientRect();
    const across = Math.min(Math.max((event.clientX - box.left) / box.width, 0), 1);
    const down = Math.min(Math.max((event.clientY - box.top) / box.height, 0), 1);
    const value = sample(this.values, across, down);
    let reading = `${this.variable.label} ${value.toFixed(1)}`;
    if (sample(this.informed, across, down) < 0.5) reading += ", where no ray came near";
    if (Number.isNaN(value)) reading = "no value";
    if (sample(ground, across, down) > this.height) reading = "below the ground";
    const near = stations.names.filter((_, station) => {
      const place = stationPlace(station);
      return Math.hypot((place.across - across) * box.width, (place.down - down) * box.height) < 7;
    });
    byId("readout").textContent = [`${positionText(across, down)}: ${reading}`, ...near].join(" · ");
  }
}

function showFrame(frame) {
  const epoch = data.epochs[frame];
  slider.value = frame;
  slider.setAttribute("aria-valuetext", epoch.time);
  byId("time").textContent = `${epoch.time} UTC`;
  const facts = [epoch.state, `${epoch.stations} stations`, `${epoch.rays} rays`];
  if (epoch.residual) facts.push(`residual, mm (first guess): ${epoch.residual}`);
  if (epoch.suspects) facts.push(`disagreeing: ${epoch.suspects}`);
  byId("state").textContent = facts.join(" · ");
  byId("state").className = epoch.is_flagged ? "flagged" : "";
  byId("readout").textContent = "Point at a map to read it.";
  byId("cursor").setAttribute("d", `M${data.shares[frame]} 0v1.2`);
  panels.forEach((panel) => panel.draw(frame));
  document.querySelectorAll("#stations tbody tr").forEach((row, station) => {
    const cell = frame * stations.names.length + station;
    const tenths = residuals.getInt16(2 * cell, true);
    row.cells[1].textContent = STATES[states[cell]];
    row.cells[2].textContent = tenths === stations.missing ? "" : (tenths / 10).toFixed(1);
  });
}

function showVariable() {
  panels.forEach((panel) => panel.show(maps.variables[byId(panel.number ? "variable" : "column").value]));
  showFrame(slider.valueAsNumber);
}

let player = null;
function playOrPause() {
  clearInterval(player);
  player = player ? null : setInterval(() => showFrame((slider.valueAsNumber + 1) % data.epochs.length), FRAME_MS);
  byId("play").textContent = player ? "Pause" : "Play";
}

function showNearestFrame(event) {
  const box = byId("timeline").getBoundingClientRect();
  const distances = data.shares.map((share) => Math.abs(share - (event.clientX - box.left) / box.width));
  showFrame(distances.indexOf(Math.min(...distances)));
}

function reloadIfFollowing() {
  if (!player && slider.value === slider.max) location.reload();
}

const slider = byId("slider");
const coasts = new Path2D(data.coasts);
const borders = new Path2D(data.borders);
const ground = Float32Array.from(maps.ground);
const informed = await Promise.all(maps.informed.map(unpacked));
const states = await unpacked(stations.states);
const residuals = new DataView((await unpacked(stations.residuals)).buffer);
for (const variable of maps.variables) variable.values = await Promise.all(variable.planes.map(planeValues));
const panels = informed.map((_, number) => new Panel(number));

byId("panels").style.setProperty("--least-width", region.tallness > 1.1 ? "270px" : "430px");
const choices = [byId("column"), byId("variable")];
maps.variables.forEach((variable, number) => choices[variable.is_column ? 0 : 1].add(new Option(variable.label, number)));
choices.forEach((choice, number) => {
  choice.hidden = choice.length < 2;
  choice.selectedIndex = history.state?.[number] ?? 0;
  choice.onchange = () => {
    history.replaceState(choices.map((each) => each.selectedIndex), ""); // so that they outlast a reload
    showVariable();
  };
});
slider.oninput = () => showFrame(slider.valueAsNumber);
byId("play").onclick = playOrPause;
byId("timeline").onclick = showNearestFrame;
slider.value = data.live ? slider.max : Math.max(data.epochs.findIndex((epoch) => epoch.residual), 0);
if (data.live) setInterval(reloadIfFollowing, RELOAD_MS);
showVariable();
