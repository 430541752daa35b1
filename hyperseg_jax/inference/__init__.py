"""Running a trained model: arrays in and arrays out, at any size."""
