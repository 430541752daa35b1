// Shows a picture under its mask, and the legend that chooses the classes.

/** @import {Mask, Model} from "../types.js" */

const LONGEST_SIDE = 1600; // Of what is drawn. A saved mask has its picture's size.

/** @template {HTMLElement} T @param {string} id @param {new () => T} kind @returns {T} */
export function byId(id, kind) {
  const found = document.getElementById(id);
  if (found instanceof kind) return found;
  throw new Error(`index.html has no ${kind.name} #${id}`);
}

/** @param {string} className */
const span = (className, textContent = "") =>
  Object.assign(document.createElement("span"), { className, textContent });

const picture = byId("picture", HTMLCanvasElement);
const overlay = byId("overlay", HTMLCanvasElement);
const opacity = byId("opacity", HTMLInputElement);
const all = byId("all", HTMLButtonElement);
const legend = byId("legend", HTMLElement);

/** @type {{row: HTMLElement, box: HTMLInputElement, share: HTMLElement, colour: readonly number[]}[]} */
let classes = [];
let tints = new ImageData(1, 1);
/** The mask on show. @type {Mask | undefined} */
export let shown;

/** @param {Model} model */
export function listClasses({ classNames, palette }) {
  classes = classNames.map((name, i) => {
    const box = Object.assign(document.createElement("input"), { type: "checkbox", checked: true });
    const [row, swatch, share] = [document.createElement("label"), span("swatch"), span("share")];
    swatch.style.background = `rgb(${palette[i]})`;
    row.append(box, swatch, span("name", name), share);
    return { row, box, share, colour: palette[i] };
  });
  legend.replaceChildren(...classes.map(({ row }) => row));
  all.disabled = false;
}

/** Tints the classes that are ticked, and counts the pixels of all. @param {Mask} [mask] */
function paint(mask) {
  const { width, height } = overlay;
  if (tints.width !== width || tints.height !== height) tints = new ImageData(width, height);
  const [words, counts] = [new Uint32Array(tints.data.buffer), new Uint32Array(classes.length)];
  if (mask) {
    const rgba = classes.flatMap(({ box, colour }) => [...colour, box.checked ? 255 : 0]);
    const colours = new Uint32Array(Uint8Array.from(rgba).buffer);
    const columns = new Int32Array(width).map((_, x) => ((x + 0.5) * mask.width) / width);
    for (let y = 0; y < height; y++) {
      const row = Math.floor(((y + 0.5) * mask.height) / height) * mask.width;
      for (let x = 0; x < width; x++) {
        const label = mask.labels[row + columns[x]];
        words[y * width + x] = colours[label];
        counts[label]++;
      }
    }
  } else {
    words.fill(0);
  }
  overlay.getContext("2d")?.putImageData(tints, 0, 0);
  classes.forEach(({ row, share }, i) => {
    const percent = (100 * counts[i]) / words.length;
    share.textContent = percent >= 1 ? `${Math.round(percent)}%` : percent ? "<1%" : "";
    row.classList.toggle("absent", Boolean(mask) && !percent);
  });
  all.textContent = classes.every(({ box }) => box.checked) ? "Hide all" : "Show all";
}

/** @param {ImageBitmap} bitmap @param {Mask} [mask] */
export function show(bitmap, mask) {
  const scale = Math.min(1, LONGEST_SIDE / Math.max(bitmap.width, bitmap.height));
  const [width, height] = [bitmap.width, bitmap.height].map((side) => Math.ceil(side * scale));
  if (picture.width !== width || picture.height !== height) {
    for (const canvas of [picture, overlay]) Object.assign(canvas, { width, height });
  }
  const context = /** @type {CanvasRenderingContext2D} */ (picture.getContext("2d"));
  context.clearRect(0, 0, width, height);
  context.drawImage(bitmap, 0, 0, width, height);
  byId("stage", HTMLElement).classList.remove("empty");
  byId("save", HTMLButtonElement).disabled = !mask;
  paint((shown = mask));
}

function applyOpacity() {
  overlay.style.opacity = byId("percent", HTMLElement).textContent = `${opacity.value}%`;
}

applyOpacity();
opacity.oninput = applyOpacity;
legend.onchange = () => paint(shown);
all.onclick = () => {
  const checked = !classes.every(({ box }) => box.checked);
  for (const { box } of classes) box.checked = checked;
  paint(shown);
};
