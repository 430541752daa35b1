/// <reference lib="dom" />

/**
 * Opens a `.hsg` file in a worker of its own. A string is a URL in a browser, and a path in Node.
 * Here and below, a failure rejects with an `Error` that gives the cause and the fix.
 */
export function load(model: ModelSource, options?: LoadOptions): Promise<Model>;

export type ModelSource = string | URL | Blob | ArrayBuffer | ArrayBufferView;

export interface LoadOptions {
  /**
   * The most threads to use: by default one for each CPU, up to 4. A page that is not cross-origin
   * isolated gets one.
   */
  threads?: number;
  /**
   * Run each picture at this multiple of its size. "auto" first brings it into the range of the
   * training pictures' sizes. By default, as the file says.
   */
  scale?: number | "auto";
}

/** Rows of RGBA, RGB or grey bytes without gaps, such as an `ImageData`. Alpha is ignored. */
export interface Pixels {
  data: Uint8Array | Uint8ClampedArray;
  width: number;
  height: number;
}

/**
 * A browser also takes an image file, which is turned by its EXIF tag, and whatever it can draw: a
 * canvas, an image or video element, an `ImageBitmap` or a `VideoFrame`. The picture is copied
 * during the call, so it may be changed or closed straight after.
 */
export type Picture = Pixels | ImageBitmapSource;

export interface SegmentOptions {
  /** Also give the probability of each pixel's class. */
  confidence?: boolean;
}

export interface Mask {
  /** The class index of each of the picture's pixels, by rows. `Int32Array` above 256 classes. */
  labels: Uint8Array | Int32Array;
  width: number;
  height: number;
  confidence?: Float32Array;
  /** The picture is far from the training pictures' sizes, and no scale makes up for that. */
  unusualSize: boolean;
}

export interface Model {
  readonly classNames: readonly string[];
  /** Each class's colour, as red, green and blue. */
  readonly palette: readonly (readonly [number, number, number])[];
  readonly precision: "float32" | "int8";
  /** How many work on a picture. */
  readonly threads: number;
  /** Calls are served in their order. Await one before the next, or pictures pile up in memory. */
  segment(picture: Picture, options?: SegmentOptions): Promise<Mask>;
  /** Starts a video, whose masks are smoothed over time. */
  stream(): Stream;
  /** Ends the worker, and frees all of its memory. Calls that are still waiting are rejected. */
  free(): void;
}

export interface Stream {
  /** The mask of the next frame. */
  segment(frame: Picture, options?: SegmentOptions): Promise<Mask>;
  /** Forgets the earlier frames, and frees what it kept of them. The next frame starts afresh. */
  reset(): void;
}
