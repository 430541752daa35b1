"""Segments a camera or a video with OpenCV, and shows or saves the overlay."""

import argparse
import os

import cv2
import hyperseg_runtime
import numpy as np


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("model", help="a .hsg file")
    parser.add_argument("source", help="a video file, or a camera's number")
    parser.add_argument("output", nargs="?", help="a new .mp4 file (default: a window; Esc ends)")
    parser.add_argument("--smooth", action="store_true", help="steady the masks over time")
    args = parser.parse_args()
    if args.output and os.path.exists(args.output):
        parser.error(f"{args.output} exists already")

    model = hyperseg_runtime.load(args.model)
    predict = model.stream().predict if args.smooth else model.predict
    colours = np.array(model.palette, np.uint8)[:, ::-1]
    capture = cv2.VideoCapture(int(args.source) if args.source.isdecimal() else args.source)
    if not capture.isOpened():
        parser.error(f"cannot open {args.source}")
    rate, codec = capture.get(cv2.CAP_PROP_FPS) or 30, cv2.VideoWriter.fourcc(*"mp4v")
    writer = None
    while (frame := capture.read()[1]) is not None:
        overlay = cv2.addWeighted(frame, 0.5, colours[predict(frame, order="bgr")], 0.5, 0)
        if args.output:
            writer = writer or cv2.VideoWriter(args.output, codec, rate, frame.shape[1::-1])
            if not writer.isOpened():
                parser.error(f"cannot write {args.output}")
            writer.write(overlay)
        else:
            cv2.imshow("hyperseg", overlay)
            if cv2.waitKey(1) == 27:
                break
    if writer:
        writer.release()


if __name__ == "__main__":
    main()
