// Takes a copy of a caller's picture, and in the worker turns that into the runtime's pixels.

/** @import {Picture, Pixels} from "./types.js" */

const MAX_PIXELS = 150_000_000; // As in hyperseg.h, but before anything of that size is made.
const TILE = 2048; // A canvas that is too large for the device stays blank, without an error.

/** @param {number} width @param {number} height */
function checkSize(width, height) {
  if (width * height > MAX_PIXELS) {
    throw new Error(
      `The picture is too large: it is ${width} pixels wide and ${height} high, and the limit is ` +
        "150 million pixels. Scale it down, or cut it into tiles.",
    );
  }
}

/** @param {Pixels} pixels @returns {Pixels} */
function copyPixels({ data, width, height }) {
  if (!ArrayBuffer.isView(data) || !/^Uint8/.test(data[Symbol.toStringTag])) {
    throw new Error("A picture's data must be a Uint8Array or a Uint8ClampedArray.");
  }
  if (![width, height].every((side) => Number.isInteger(side) && side > 0)) {
    throw new Error(`The width is ${width} and the height ${height}: give whole numbers above 0.`);
  }
  checkSize(width, height);
  if (![1, 3, 4].includes(data.length / (width * height))) {
    throw new Error(
      `The picture has ${data.length} bytes for ${width * height} pixels, but needs 4 (RGBA), ` +
        "3 (RGB) or 1 (grey) for each.",
    );
  }
  return { data: new Uint8Array(data), width, height };
}

/**
 * An image element reads no more than the header, where decoding could run the page out of memory.
 * @param {Blob} file
 */
async function checkHeader(file) {
  if (!globalThis.Image) return;
  const image = new Image();
  await new Promise((done) => {
    Object.assign(image, { onload: done, onerror: done, src: URL.createObjectURL(file) });
  });
  URL.revokeObjectURL(image.src);
  checkSize(image.naturalWidth, image.naturalHeight);
}

/** @param {unknown} source @param {Error} cause */
function whyUnreadable(source, cause) {
  if (!(source instanceof Blob)) {
    return cause instanceof TypeError
      ? "This is not a picture. Give {data, width, height}, a file, or something that can be drawn."
      : `The picture cannot be read. Check that it has loaded, and is not empty. (${cause.message})`;
  }
  const name = source instanceof File ? source.name : "The file";
  return source.type.startsWith("image/")
    ? `${name} cannot be decoded: it is damaged, too large for memory, or in a format that this ` +
        "browser lacks. Try a smaller JPEG or PNG."
    : `${name} is not a picture. Try a JPEG or a PNG.`;
}

/** @param {ImageBitmapSource} source */
export async function decode(source) {
  if (source instanceof Blob) await checkHeader(source);
  // Training ignores a file's colour profile too.
  const colorSpaceConversion = source instanceof Blob ? "none" : "default";
  const bitmap = await createImageBitmap(source, { colorSpaceConversion }).catch((cause) => {
    throw new Error(whyUnreadable(source, cause), { cause });
  });
  checkSize(bitmap.width, bitmap.height);
  return bitmap;
}

/** @param {Picture} picture @returns {Promise<Pixels | ImageBitmap>} */
export async function copyPicture(picture) {
  if (typeof picture === "object" && picture && "data" in picture) {
    return copyPixels(/** @type {Pixels} */ (picture));
  }
  if (!globalThis.createImageBitmap) {
    throw new Error("In Node, a picture must be {data, width, height}. Decode it first.");
  }
  return decode(picture);
}

/**
 * Copies rows of RGBA to `out`, where they start `stride` bytes apart.
 * @param {Pixels} rgba @param {Uint8Array} out @param {number} stride
 */
function dropAlpha({ data, width, height }, out, stride) {
  for (let y = 0, from = 0; y < height; y++) {
    for (let to = y * stride, end = to + 3 * width; to < end; to += 3, from += 4) {
      out[to] = data[from];
      out[to + 1] = data[from + 1];
      out[to + 2] = data[from + 2];
    }
  }
}

/** @type {OffscreenCanvasRenderingContext2D | null} */
let context = null;

/**
 * Fills `out` with RGB, or with grey if the picture is that.
 * @param {Pixels | ImageBitmap} picture @param {Uint8Array} out
 */
export function writePixels(picture, out) {
  const { width, height } = picture;
  if ("data" in picture) {
    if (picture.data.length === out.length) out.set(picture.data);
    else dropAlpha(picture, out, 3 * width);
    return;
  }
  context ??= new OffscreenCanvas(1, 1).getContext("2d", { willReadFrequently: true });
  if (!context) throw new Error("This browser has no canvas in a worker. Give an ImageData.");
  const { canvas } = context;
  if (canvas.width < Math.min(width, TILE)) canvas.width = Math.min(width, TILE);
  if (canvas.height < Math.min(height, TILE)) canvas.height = Math.min(height, TILE);
  context.globalCompositeOperation = "copy";
  for (let y = 0; y < height; y += TILE) {
    for (let x = 0; x < width; x += TILE) {
      context.drawImage(picture, -x, -y);
      const tile = context.getImageData(0, 0, Math.min(TILE, width - x), Math.min(TILE, height - y));
      dropAlpha(tile, out.subarray(3 * (y * width + x)), 3 * width);
    }
  }
}
