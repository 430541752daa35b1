// Draws labels, predictions and errors on the report's photos, and filters them.
// Names reach the page only through `textContent`.

/**
 * @typedef {object} Picture
 * @property {[number, number, number]} shape  Its maps, and their height and width.
 * @property {string} maps  Deflated, in base 64. In a map, 0 is ignored and 1 the first class.
 * @property {[number, number, number][]} cells  True class, predicted class and pixels.
 * @property {number} miou
 * @property {number} change  Against the second model.
 *
 * @typedef {Uint8Array | Uint16Array} LabelMap
 * @typedef {{layer: string, label: number, predicted: number, order: string}} View
 *   The two classes are numbered as in a map, and 0 is any.
 */

/** @type {{names: string[], palette: number[][], pictures: Record<string, Picture>}} */
const data = JSON.parse(document.getElementById("data")?.textContent ?? "");

/** For each layer, the map that it paints, and the one that it is compared with. */
const LAYERS = /** @type {Record<string, number[]>} */ ({
  photo: [],
  label: [0],
  prediction: [1],
  second: [2],
  errors: [1, 0],
  changes: [1, 2],
});

/** @param {number} value */
const nameOf = (value) => data.names[value - 1] ?? "ignored";

/**
 * @template {keyof HTMLElementTagNameMap} Tag
 * @param {Tag} tag
 * @param {Partial<HTMLElementTagNameMap[Tag]>} properties
 */
const create = (tag, properties = {}) => Object.assign(document.createElement(tag), properties);

/**
 * @param {Picture} picture
 * @returns {Promise<LabelMap[]>}
 */
async function unpack({ maps, shape: [count, height, width] }) {
  const packed = new Blob([Uint8Array.from(atob(maps), (letter) => letter.charCodeAt(0))]);
  const stream = packed.stream().pipeThrough(new DecompressionStream("deflate"));
  const bytes = await new Response(stream).arrayBuffer();
  const size = height * width;
  const all = bytes.byteLength > count * size ? new Uint16Array(bytes) : new Uint8Array(bytes);
  return Array.from({ length: count }, (_, i) => all.subarray(i * size, (i + 1) * size));
}

/**
 * Whether a pixel, or a cell of the confusion matrix, has the classes that are asked for.
 * @param {View} view
 * @param {number} label
 * @param {number} predicted
 */
function matches(view, label, predicted) {
  if (view.predicted) return predicted === view.predicted && (view.label || label) === label;
  return !view.label || label === view.label || predicted === view.label;
}

/**
 * The class to paint at each pixel, or 0.
 * @param {LabelMap[]} maps
 * @param {View} view
 */
function painted(maps, view) {
  const [own, other] = LAYERS[view.layer].map((index) => maps[index]);
  if (other) {
    return own.map((x, i) => (other[i] && other[i] !== x && matches(view, other[i], x) ? x : 0));
  }
  if (!view.label && !view.predicted) return own;
  return own.map((x) => (x === view.label || x === view.predicted ? x : 0));
}

/**
 * Tints and outlines each region. With `striped`, it also dims all else.
 * @param {ImageData} image
 * @param {LabelMap} map
 * @param {boolean} striped
 */
function paint({ data: pixels, width }, map, striped) {
  const period = Math.max(6, Math.round(width / 60));
  for (let i = 0; i < map.length; i++) {
    const value = map[i];
    const x = i % width;
    const isEdge = (x > 0 && map[i - 1] !== value) || (i >= width && map[i - width] !== value);
    let [red, green, blue] = value ? data.palette[value - 1] : [0, 0, 0];
    let alpha = value ? (striped ? 215 : 130) : striped ? 90 : 0;
    const isStripe = striped && value && (x + (i - x) / width) % period < period / 4;
    if (isStripe || (isEdge && !striped)) {
      const isLight = 0.3 * red + 0.6 * green + 0.1 * blue > 170;
      red = green = blue = isStripe && isLight ? 0 : 255;
      alpha = 210;
    }
    pixels[4 * i] = red;
    pixels[4 * i + 1] = green;
    pixels[4 * i + 2] = blue;
    pixels[4 * i + 3] = alpha;
  }
}

/**
 * For each class that is not tiny, the middle of the largest square that it fills.
 * @param {LabelMap} map
 * @param {number} width
 */
function anchors(map, width) {
  const sides = new Uint16Array(map.length);
  /** @type {Map<number, {side: number, at: number}>} */
  const best = new Map();
  for (let i = width + 1; i < map.length; i++) {
    const value = map[i];
    const above = i - width;
    if (!value || i % width === 0) continue;
    if (map[i - 1] !== value || map[above] !== value || map[above - 1] !== value) continue;
    const side = (sides[i] = 1 + Math.min(sides[i - 1], sides[above], sides[above - 1]));
    if (side > (best.get(value)?.side ?? width / 70)) {
      best.set(value, { side, at: i - (side >> 1) * (width + 1) });
    }
  }
  return [...best.values()].sort((a, b) => b.side - a.side).map(({ at }) => at);
}

/** One picture, which is drawn only once it comes near the screen. */
class Card {
  /** @param {HTMLElement} figure */
  constructor(figure) {
    this.figure = figure;
    this.picture = data.pictures[figure.dataset.picture ?? ""];
    this.height = this.picture.shape[1];
    this.width = this.picture.shape[2];
    this.canvas = create("canvas", { width: this.width, height: this.height });
    this.tags = create("div");
    this.readout = create("span", { className: "readout", hidden: true });
    /** @type {Promise<LabelMap[]> | undefined} */
    this.unpacked = undefined;
    /** @type {View | undefined} What is yet to be drawn. */
    this.pending = undefined;
    this.isNear = false;

    figure.style.setProperty("--aspect", `${this.width / this.height}`);
    figure.querySelector(".stage")?.append(this.canvas, this.tags, this.readout);
    const button = create("button", { type: "button", textContent: "Enlarge" });
    figure.querySelector("figcaption")?.prepend(button);
    button.addEventListener("click", () => {
      button.textContent = figure.classList.toggle("large") ? "Shrink" : "Enlarge";
      figure.scrollIntoView({ block: "nearest" });
    });
    this.canvas.addEventListener("pointermove", (event) => this.point(event));
    this.canvas.addEventListener("pointerdown", (event) => this.point(event));
    this.canvas.addEventListener("mouseleave", () => (this.readout.hidden = true));
    const notice = (/** @type {IntersectionObserverEntry[]} */ entries) => {
      this.isNear = entries[entries.length - 1].isIntersecting;
      this.draw();
    };
    new IntersectionObserver(notice, { rootMargin: "400px" }).observe(figure);
  }

  maps() {
    return (this.unpacked ??= unpack(this.picture));
  }

  /** @param {View} view */
  show(view) {
    this.pending = view;
    this.draw();
  }

  /**
   * Its wrong pixels among those that `view` asks for, or -1 if it has no such pixels at all.
   * @param {View} view
   */
  errors(view) {
    const cells = this.picture.cells.filter(([a, b]) => matches(view, a + 1, b + 1));
    return cells.length ? cells.reduce((sum, [a, b, count]) => sum + (a === b ? 0 : count), 0) : -1;
  }

  async draw() {
    if (!this.isNear) return;
    const [maps, context] = [await this.maps(), this.canvas.getContext("2d")];
    const view = this.pending;
    if (!view || !context) return;
    this.pending = undefined;
    const image = context.createImageData(this.width, this.height);
    const [own, other] = LAYERS[view.layer].map((index) => maps[index]);
    this.tags.replaceChildren();
    if (own) {
      const map = painted(maps, view);
      paint(image, map, Boolean(other));
      this.name(anchors(map, this.width), other ? [other, own] : [own]);
    }
    context.putImageData(image, 0, 0);
    this.figure.dataset.layer = view.layer;
  }

  /**
   * Writes the classes' names at those of `places` where no name is in the way.
   * @param {number[]} places
   * @param {LabelMap[]} maps
   */
  name(places, maps) {
    /** @type {number[][]} */
    const taken = [];
    const { clientWidth, clientHeight } = this.canvas;
    for (const at of places) {
      const words = maps.map((map) => nameOf(map[at])).join(" → ");
      const [across, down] = [(3.3 * words.length + 6) / clientWidth, 9 / clientHeight];
      const x = Math.max(across, Math.min(1 - across, (at % this.width) / this.width));
      const y = Math.max(down, Math.min(1 - down, at / this.width / this.height));
      if (taken.some(([a, b, c]) => Math.abs(a - x) < c + across && Math.abs(b - y) < 2 * down)) {
        continue;
      }
      taken.push([x, y, across]);
      const tag = create("span", { className: "tag", textContent: words });
      Object.assign(tag.style, { left: `${100 * x}%`, top: `${100 * y}%` });
      this.tags.append(tag);
    }
  }

  /** @param {PointerEvent} event */
  async point({ offsetX, offsetY }) {
    const { clientWidth, clientHeight } = this.canvas;
    const x = Math.min(this.width - 1, Math.floor((offsetX / clientWidth) * this.width));
    const y = Math.min(this.height - 1, Math.floor((offsetY / clientHeight) * this.height));
    const roles = ["label", "prediction", "second model"];
    const names = (await this.maps()).map((map, i) => `${roles[i]}: ${nameOf(map[y * this.width + x])}`);
    Object.assign(this.readout, { textContent: names.join(" · "), hidden: false });
  }
}

/** A section's cards, and the form that chooses what they show. */
class Panel {
  /** @param {HTMLFormElement} form */
  constructor(form) {
    this.form = form;
    this.section = /** @type {HTMLElement} */ (form.parentElement);
    const figures = this.section.querySelectorAll("figure");
    this.cards = Array.from(figures, (figure) => new Card(figure));
    form.hidden = false;
    form.addEventListener("change", () => this.update());
    this.update();
  }

  /** @param {Record<string, string>} values */
  choose(values) {
    for (const [name, value] of Object.entries(values)) {
      /** @type {HTMLSelectElement} */ (this.form.elements.namedItem(name)).value = value;
    }
    this.update();
  }

  update() {
    const values = new FormData(this.form);
    const [label, predicted] = ["class", "predicted"].map((x) => Number(values.get(x) || -1) + 1);
    const view = { layer: `${values.get("layer")}`, label, predicted, order: `${values.get("order")}` };
    if (values.has("order")) this.arrange(view);
    for (const card of this.cards) card.show(view);
  }

  /** @param {View} view */
  arrange(view) {
    const isFiltered = Boolean(view.label || view.predicted);
    /** @param {Card} card */
    const rank = (card) => {
      const sign = view.order === "worst" || view.order === "lost" ? 1 : -1;
      if (view.order === "lost" || view.order === "gained") return sign * card.picture.change;
      return sign * (isFiltered ? -card.errors(view) : card.picture.miou);
    };
    for (const card of this.cards) card.figure.hidden = card.errors(view) < 0;
    const ranked = [...this.cards].sort((a, b) => rank(a) - rank(b));
    this.section.querySelector(".cards")?.append(...ranked.map((card) => card.figure));
    const count = ranked.filter((card) => !card.figure.hidden).length;
    const parts = [view.label ? nameOf(view.label) : "anything"];
    if (view.predicted) parts.push(nameOf(view.predicted));
    const status = /** @type {HTMLElement} */ (document.getElementById("status"));
    const words = `${count} of these pictures ${count === 1 ? "shows" : "show"}`;
    status.textContent = isFiltered ? `${words} ${parts.join(" taken for ")}.` : "";
  }
}

const panels = Array.from(document.forms, (form) => new Panel(form));
const gallery = panels.find((panel) => panel.section.id === "pictures");

for (const link of document.querySelectorAll("a")) {
  const { class: label = "", predicted = "", pictureLink } = link.dataset;
  if (!label && pictureLink === undefined) continue;
  const layer = pictureLink !== undefined ? "changes" : label === predicted ? "prediction" : "errors";
  link.addEventListener("click", () => gallery?.choose({ class: label, predicted, layer }));
}
