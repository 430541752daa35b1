"""Running a trained model on images and video of any size."""
