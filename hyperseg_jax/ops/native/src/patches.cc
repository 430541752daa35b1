// Cuts images into patches with a halo of 0 or 1, and the reverse, for training.
//
//   image    [n][height][width][channels]
//   patches  [n][rows][cols][height / rows + 2 * halo][width / cols + 2 * halo][channels]
//
// Each is the other's gradient: `join_patches` adds a halo pixel to the pixel that it was cut from.
#include "binding.h"

namespace hyperseg::binding {

struct PatchGrid {
  Index n, rows, cols, tall, wide, channels, height, width,
      halo;  // `tall` and `wide` count the halo.

  PatchGrid(const Floats& image, const Floats& patches, Index halo)
      : height(shape<4>(image)[1]), width(shape<4>(image)[2]), halo(halo) {
    const auto sizes = shape<6>(patches);
    n = sizes[0], rows = sizes[1], cols = sizes[2], tall = sizes[3], wide = sizes[4],
    channels = sizes[5];
  }
  bool fits(const Floats& image) const {
    return positive(n, rows, cols, channels) && (halo == 0 || halo == 1) && height > halo &&
           width > halo &&
           has_shape(image, n, rows * (tall - 2 * halo), cols * (wide - 2 * halo), channels);
  }

  // Calls `visit(offset in patches, offset in image, floats)` for the runs in one row of patches'
  // line `line`.
  template <typename Visit>
  void for_each_run(Index image, Index row, Index line, const Visit& visit) const {
    const Index side = wide - 2 * halo, y = source_row(row, line);
    for (Index col = 0; col < cols; ++col) {
      const Index patch = (((image * rows + row) * cols + col) * tall + line) * wide;
      const auto run = [&](Index i, Index pixels) {
        const Index x = reflect(col * side + i - halo, width);
        visit((patch + i) * channels, ((image * height + y) * width + x) * channels,
              pixels * channels);
      };
      run(halo, side);
      if (halo) run(0, 1), run(wide - 1, 1);
    }
  }
  Index source_row(Index row, Index line) const {
    return reflect(row * (tall - 2 * halo) + line - halo, height);
  }
};

ffi::Error split_patches(ffi::ThreadPool pool, Floats image, Result patches, int64_t halo) {
  const PatchGrid grid(image, *patches, halo);
  REQUIRE(grid.fits(image));

  float* out = writable(patches);
  XlaExecutor(pool).parallel_for_rows(grid.n * grid.rows * grid.tall, [&](Index i) {
    const Index row = i / grid.tall;
    grid.for_each_run(row / grid.rows, row % grid.rows, i % grid.tall,
                      [&](Index patch, Index pixel, Index count) {
                        std::copy_n(image.typed_data() + pixel, count, out + patch);
                      });
  });
  return ffi::Error::Success();
}

ffi::Error join_patches(ffi::ThreadPool pool, Floats patches, Result image, int64_t halo) {
  const PatchGrid grid(*image, patches, halo);
  REQUIRE(grid.fits(*image));

  float* out = writable(image);
  const auto add = [&](Index patch, Index pixel, Index count) {
    for (Index i = 0; i < count; i += kLanes) {
      const int n = active_lanes(count - i);
      store(out + pixel + i, load(out + pixel + i, n) + load(patches.typed_data() + patch + i, n),
            n);
    }
  };
  XlaExecutor(pool).parallel_for_rows(grid.n * grid.height, [&](Index i) {
    const Index y = i % grid.height, own = y / (grid.height / grid.rows),
                length = grid.width * grid.channels;
    std::fill_n(out + i * length, length, 0.0f);
    for (Index row = std::max<Index>(own - 1, 0); row < std::min(own + 2, grid.rows); ++row) {
      for (Index line = 0; line < grid.tall; ++line) {
        if (grid.source_row(row, line) == y) grid.for_each_run(i / grid.height, row, line, add);
      }
    }
  });
  return ffi::Error::Success();
}

EXPORT_KERNEL(split_patches, "halo");
EXPORT_KERNEL(join_patches, "halo");

}  // namespace hyperseg::binding
