// Opens a video file or the camera as a video element, and says why if that fails.

/** @type {Record<string, string>} */
const CAMERA_FAULTS = {
  NotAllowedError: "The camera was refused. Allow it in the browser's settings for this page",
  NotFoundError: "No camera was found. Connect one",
  NotReadableError: "The camera is busy or broken. Close other programs that use it",
};

/** @param {Partial<HTMLVideoElement>} source @param {string} fault */
async function opened(source, fault) {
  const video = document.createElement("video");
  Object.assign(video, { muted: true, playsInline: true, loop: true, ariaHidden: "true" }, source);
  await new Promise((done) => (video.onloadedmetadata = video.onerror = done));
  if (video.videoWidth) return video;
  closeVideo(video);
  throw new Error(fault);
}

/** @param {File} file */
export function openVideoFile(file) {
  const cause = "it is damaged, or in a format that this browser lacks. Try MP4 with H.264, or WebM";
  return opened({ src: URL.createObjectURL(file) }, `${file.name} cannot be played: ${cause}.`);
}

export async function openCamera() {
  if (!navigator.mediaDevices) {
    throw new Error("Browsers offer the camera only over HTTPS, or on localhost. Open a file.");
  }
  const wishes = { video: { facingMode: "environment" } };
  const srcObject = await navigator.mediaDevices.getUserMedia(wishes).catch((cause) => {
    const fault = CAMERA_FAULTS[cause.name] ?? `The camera failed: ${cause.message}. Try again`;
    throw new Error(`${fault}, or open a file.`, { cause });
  });
  return opened({ srcObject }, "The camera gives no picture. Try again, or open a file.");
}

/** @param {HTMLVideoElement} video */
export function tracksOf(video) {
  return video.srcObject instanceof MediaStream ? video.srcObject.getTracks() : [];
}

/** @param {HTMLVideoElement} video */
export function closeVideo(video) {
  for (const track of tracksOf(video)) track.stop();
  URL.revokeObjectURL(video.src);
  Object.assign(video, { onerror: null, onpause: null, onseeked: null, srcObject: null });
  video.removeAttribute("src");
  video.load();
  video.remove();
}
