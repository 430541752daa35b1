/* segment MODEL.hsg PICTURE.ppm: prints each class's share of a picture. */
#include <hyperseg.h>
#include <stdio.h>
#include <stdlib.h>

static int fail(const char* message) { return fprintf(stderr, "%s\n", message), 1; }

int main(int count, char** arguments) {
  if (count != 3) return fail("usage: segment MODEL.hsg PICTURE.ppm");
  FILE* file = fopen(arguments[2], "rb");
  int width, height, most;
  if (!file || fscanf(file, "P6 %6d %6d %3d%*c", &width, &height, &most) != 3 || most != 255)
    return fail("The picture must be an 8-bit binary PPM file without comments.");
  const size_t area = (size_t)width * height;
  uint8_t *pixels = malloc(3 * area), *labels = malloc(area);
  if (!pixels || !labels || fread(pixels, 3, area, file) != area)
    return fail("The picture is cut short, or too large.");
  fclose(file);

  hyperseg_model* model;
  const hyperseg_image image = {.pixels = pixels, .width = width, .height = height};
  if (hyperseg_load(arguments[1], 0, &model) || hyperseg_predict(model, &image, labels, NULL))
    return fail(hyperseg_last_error());

  size_t counts[256] = {0};
  for (size_t i = 0; i < area; ++i) ++counts[labels[i]];
  for (int c = 0; c < hyperseg_class_count(model); ++c)
    printf("%6.2f%% %s\n", 100.0 * counts[c] / area, hyperseg_class_name(model, c));
  hyperseg_free(model);
  free(pixels), free(labels);
  return 0;
}
