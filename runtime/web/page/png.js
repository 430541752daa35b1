// A mask as the PNG that `predict` writes: class indices with the palette, or 16-bit grey above 256
// classes. A canvas could only save colours.

/** @import {Mask, Model} from "../types.js" */

const CRC_TABLE = new Uint32Array(256).map((_, crc) => {
  for (let bit = 0; bit < 8; bit++) crc = (crc >>> 1) ^ (crc & 1 ? 0xedb88320 : 0);
  return crc;
});

/** @param {number} x */
const bigEndian = (x) => Uint8Array.of(x >>> 24, x >>> 16, x >>> 8, x);

/** @param {string} type @param {ArrayLike<number>} data */
function chunk(type, data) {
  const body = new Uint8Array(4 + data.length);
  body.set(new TextEncoder().encode(type));
  body.set(data, 4);
  const crc = body.reduce((sum, byte) => (sum >>> 8) ^ CRC_TABLE[(sum ^ byte) & 255], ~0);
  return [bigEndian(data.length), body, bigEndian(~crc)];
}

/** @param {Mask} mask @param {Model["palette"]} palette */
export async function maskAsPng({ labels, width, height }, palette) {
  const isNarrow = palette.length <= 256;
  const stride = 1 + width * (isNarrow ? 1 : 2); // A row starts with its filter, which is none.
  const rows = new Uint8Array(height * stride);
  const view = new DataView(rows.buffer);
  for (let y = 0; y < height; y++) {
    const row = labels.subarray(y * width, (y + 1) * width);
    if (isNarrow) rows.set(row, y * stride + 1);
    else row.forEach((label, x) => view.setUint16(y * stride + 1 + 2 * x, label));
  }
  const deflated = new Blob([rows]).stream().pipeThrough(new CompressionStream("deflate"));
  const format = isNarrow ? [8, 3] : [16, 0];
  const parts = [
    Uint8Array.of(137, 80, 78, 71, 13, 10, 26, 10),
    ...chunk("IHDR", [...bigEndian(width), ...bigEndian(height), ...format, 0, 0, 0]),
    ...(isNarrow ? chunk("PLTE", palette.flat()) : []),
    ...chunk("IDAT", new Uint8Array(await new Response(deflated).arrayBuffer())),
    ...chunk("IEND", []),
  ];
  return new Blob(parts, { type: "image/png" });
}
