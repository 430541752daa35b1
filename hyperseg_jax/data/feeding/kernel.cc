// Renders one training crop with AVX2: resize, colour jitter, rotation, flip and padding.
//
// The result is, bit for bit, that of the Pillow steps in augment.py, which stored runs were
// trained on. So each step rounds where Pillow rounds, in the same type: build without FMA.
#include <immintrin.h>

#include <algorithm>
#include <cmath>
#include <cstdint>
#include <cstring>
#include <new>
#include <vector>

namespace {

using Index = std::int64_t;
using Pixel = std::uint32_t;  // Red in the lowest byte. The highest means nothing.
constexpr int kLanes = 8, kWeightBits = 22;
constexpr std::int16_t kIgnore = -1;
enum JitterStep { kBrightness, kContrast, kSaturation, kHue };

// This struct and the next are restated in kernel.py.
struct Array {
  char* data;
  Index height, width, row_bytes, pixel_bytes;
};

struct Job {
  Array image, label;          // The part of the image that `box` is in, and the whole label.
  Array out_image, out_label;  // The whole crop.
  float box[4];                // The region's left, top, right and bottom in `image`.
  Index scaled[2];             // The picture's height and width after the resize.
  Index region[4];             // Top, left, height and width, in the scaled picture.
  Index placed[4];             // The same of what is not padding, in the crop.
  double matrix[6];            // From a point of `placed` to the one in `region` that it shows.
  Index steps[4];              // Each a `JitterStep`.
  double amounts[4];
  Index step_count, rotates, flips;
};

template <class T>
T* row_of(const Array& array, Index y) {
  return reinterpret_cast<T*>(array.data + y * array.row_bytes);
}

// A thread keeps its planes' memory for its next crop. Fresh pages would cost as much as the work,
// and all threads would queue for them.
thread_local std::vector<std::vector<char>> kept;
thread_local std::size_t planes_in_use;

// It has room for a vector's worth of reading or writing past the end.
template <class T>
struct Plane {
  Plane(Index height, Index width) : height(height), width(width) {
    if (planes_in_use == kept.size()) kept.emplace_back();
    std::vector<char>& bytes = kept[planes_in_use++];
    const std::size_t size = (height * width + kLanes) * sizeof(T);
    if (bytes.size() < size) bytes = std::vector<char>(size);
    data = reinterpret_cast<T*>(bytes.data());
  }
  T* operator[](Index y) const { return data + y * width; }
  Index height, width;
  T* data;
};

__m128i load(const void* from) { return _mm_loadu_si128(static_cast<const __m128i*>(from)); }
void store(void* to, __m128i bytes) { _mm_storeu_si128(static_cast<__m128i*>(to), bytes); }

// These two move 4 pixels at a time, as long as 16 bytes lie within the row of triples.
void from_triples(const char* in, Pixel* out, Index count) {
  const __m128i spread = _mm_setr_epi8(0, 1, 2, -1, 3, 4, 5, -1, 6, 7, 8, -1, 9, 10, 11, -1);
  Index x = 0;
  for (; x + 6 <= count; x += 4) store(out + x, _mm_shuffle_epi8(load(in + 3 * x), spread));
  for (; x < count; ++x) std::memcpy(out + x, in + 3 * x, 3);
}

void to_triples(const Pixel* in, char* out, Index count) {
  const __m128i gather = _mm_setr_epi8(0, 1, 2, 4, 5, 6, 8, 9, 10, 12, 13, 14, -1, -1, -1, -1);
  Index x = 0;
  for (; x + 6 <= count; x += 4) store(out + 3 * x, _mm_shuffle_epi8(load(in + x), gather));
  for (; x < count; ++x) std::memcpy(out + 3 * x, in + x, 3);
}

void transpose(const Pixel* __restrict in, Pixel* __restrict out, Index height, Index width) {
  if (height == kLanes) {  // Either way, the long loop is outside, where it can be vectorised.
    for (Index x = 0; x < width; ++x) {
      for (Index y = 0; y < kLanes; ++y) out[x * kLanes + y] = in[y * width + x];
    }
  } else {
    for (Index y = 0; y < height; ++y) {
      for (Index x = 0; x < kLanes; ++x) out[x * height + y] = in[y * kLanes + x];
    }
  }
}

// The bicubic filter along one axis, from the span [low, high) of `side` pixels to `count`.
class Filter {
 public:
  Filter(Index side, float low, float high, Index count) : starts_(1) {
    const double step = double{high - low} / count, stretch = std::max(step, 1.0);
    std::vector<double> raw;
    for (Index i = 0; i < count; ++i) {
      const double centre = low + (i + 0.5) * step;
      const Index first = std::max<Index>(centre - 2 * stretch + 0.5, 0);
      const Index end = std::min<Index>(centre + 2 * stretch + 0.5, side);
      double sum = 0;
      raw.clear();
      for (Index at = first; at < end; ++at) {
        sum += raw.emplace_back(cubic(std::abs((at - centre + 0.5) * (1 / stretch))));
      }
      for (double weight : raw) {
        const double scaled = (sum ? weight / sum : weight) * (1 << kWeightBits);
        weights_.push_back(static_cast<int>(scaled + std::copysign(0.5, scaled)));
      }
      firsts_.push_back(first);
      starts_.push_back(weights_.size());
    }
  }

  // Output `i` of kLanes lines that lie side by side, whose inputs are `stride` pixels apart.
  void apply(Index i, const Pixel* in, Index stride, Pixel* out) const {
    __m256i sums[4];
    for (__m256i& sum : sums) sum = _mm256_set1_epi32(1 << (kWeightBits - 1));
    in += firsts_[i] * stride;
    for (Index tap = starts_[i]; tap < starts_[i + 1]; ++tap, in += stride) {
      const __m256i weight = _mm256_set1_epi32(weights_[tap]);
      for (int pair = 0; pair < 4; ++pair) {
        const __m128i bytes = _mm_loadl_epi64(reinterpret_cast<const __m128i*>(in + 2 * pair));
        const __m256i product = _mm256_mullo_epi32(_mm256_cvtepu8_epi32(bytes), weight);
        sums[pair] = _mm256_add_epi32(sums[pair], product);
      }
    }
    for (__m256i& sum : sums) sum = _mm256_srai_epi32(sum, kWeightBits);
    const __m256i mixed = _mm256_packus_epi16(_mm256_packs_epi32(sums[0], sums[1]),
                                              _mm256_packs_epi32(sums[2], sums[3]));
    const __m256i order = _mm256_setr_epi32(0, 4, 1, 5, 2, 6, 3, 7);
    _mm256_storeu_si256(reinterpret_cast<__m256i*>(out), _mm256_permutevar8x32_epi32(mixed, order));
  }

 private:
  static double cubic(double t) {
    return t < 1 ? (1.5 * t - 2.5) * t * t + 1 : t < 2 ? (((t - 5) * t + 8) * t - 4) * -0.5 : 0;
  }
  std::vector<Index> firsts_, starts_;
  std::vector<int> weights_;
};

Plane<Pixel> resize_image(const Array& image, const float* box, Index height, Index width) {
  Plane<Pixel> out(height, width);
  if (image.height == height && image.width == width && box[0] == 0 && box[1] == 0 &&
      box[2] == width && box[3] == height) {
    for (Index y = 0; y < height; ++y) from_triples(row_of<char>(image, y), out[y], width);
    return out;
  }
  const Filter across(image.width, box[0], box[2], width);
  const Filter down(image.height, box[1], box[3], height);
  // Across, kLanes rows at a time. They are transposed, so that each is a lane.
  const Plane<Pixel> rows(kLanes, image.width), lanes(image.width, kLanes), filtered(width, kLanes);
  const Plane<Pixel> half(image.height + kLanes, width);
  for (Index top = 0; top < image.height; top += kLanes) {
    for (Index y = top; y < std::min(top + kLanes, image.height); ++y) {
      from_triples(row_of<char>(image, y), rows[y - top], image.width);
    }
    transpose(rows[0], lanes[0], kLanes, image.width);
    for (Index x = 0; x < width; ++x) across.apply(x, lanes[0], kLanes, filtered[x]);
    transpose(filtered[0], half[top], width, kLanes);
  }
  for (Index y = 0; y < height; ++y) {
    for (Index x = 0; x < width; x += kLanes) down.apply(y, half[0] + x, width, out[y] + x);
  }
  return out;
}

template <class T>
Plane<std::int16_t> resize_label(const Array& label, const Index* scaled, const Index* region) {
  Plane<std::int16_t> out(region[2], region[3]);
  std::vector<Index> columns(out.width);
  for (Index x = 0; x < out.width; ++x) {
    columns[x] = (2 * (region[1] + x) + 1) * label.width / (2 * scaled[1]);
  }
  for (Index y = 0; y < out.height; ++y) {
    const T* in = row_of<T>(label, (2 * (region[0] + y) + 1) * label.height / (2 * scaled[0]));
    if (scaled[1] == label.width) {
      std::copy_n(in + region[1], out.width, out[y]);
    } else {
      std::transform(columns.begin(), columns.end(), out[y], [in](Index x) { return in[x]; });
    }
  }
  return out;
}

int red(Pixel p) { return p & 255; }
int green(Pixel p) { return p >> 8 & 255; }
int blue(Pixel p) { return p >> 16 & 255; }
Pixel pack(int r, int g, int b) { return r | g << 8 | b << 16; }
int luma(Pixel p) { return (19595 * red(p) + 38470 * green(p) + 7471 * blue(p) + 32768) >> 16; }

inline Pixel scale_about(Pixel p, int grey, float factor) {
  const auto scaled = [=](int level) {
    return static_cast<int>(std::min(std::max(grey + factor * (level - grey), 0.0f), 255.0f));
  };
  return pack(scaled(red(p)), scaled(green(p)), scaled(blue(p)));
}

// Hue, saturation and value take the places of red, green and blue.
inline Pixel to_hsv(Pixel p) {
  const int r = red(p), g = green(p), b = blue(p), value = std::max(r, std::max(g, b));
  const int sector = r == value ? 0 : g == value ? 2 : 4;
  const float chroma = value - std::min(r, std::min(g, b)), span = std::max(chroma, 1.0f);
  const Pixel turned = (p & 0xFFFFFF) >> 4 * sector | p << (24 - 4 * sector);  // Highest first.
  const float before = (value - blue(turned)) / span, after = (value - green(turned)) / span;
  const float sixths = static_cast<double>(sector) + before - after;
  const double turns = sixths / 6.0 + 1;
  const float hue = turns - std::floor(turns), saturation = chroma / std::max(value, 1);
  return pack(hue * 255.0, saturation * 255.0, value);
}

inline Pixel from_hsv(int hue, int saturation, int value) {
  const auto channel = [=](int sector) {  // It is lowest from `sector` + 1 to `sector` + 3.
    const unsigned ahead = 6 * hue - 255 * sector;
    const int at = std::min(ahead, ahead + 6 * 255);
    const int depth = std::min(std::max(510 - std::abs(at - 510), 0), 255);
    return (value * (65025u - saturation * depth) + 65025 / 2) / 65025;
  };
  return pack(channel(1), channel(3), channel(5));
}

void jitter(Pixel* pixels, Index count, Index step, double amount) {
  const float factor = amount;
  if (step == kHue) {
    const int shift = amount;
    for (Index i = 0; i < count; ++i) pixels[i] = to_hsv(pixels[i]);
    for (Index i = 0; i < count; ++i) {
      pixels[i] = from_hsv(red(pixels[i] + shift), green(pixels[i]), blue(pixels[i]));
    }
  } else if (step == kSaturation) {
    for (Index i = 0; i < count; ++i) pixels[i] = scale_about(pixels[i], luma(pixels[i]), factor);
  } else {
    Index sum = 0;
    if (step == kContrast) {
      for (Index i = 0; i < count; ++i) sum += luma(pixels[i]);
    }
    const int grey = static_cast<int>(static_cast<double>(sum) / count + 0.5);
    for (Index i = 0; i < count; ++i) pixels[i] = scale_about(pixels[i], grey, factor);
  }
}

// Bilinear, and black outside the image.
Plane<Pixel> rotate_image(const Plane<Pixel>& in, const double* m, int height, int width) {
  const Plane<Pixel> out(height, width), near(4, width);  // The four neighbours of a row's pixels.
  const Plane<int> offsets(3, width);  // Of the top left one or -1, and from it right and down.
  const Plane<double> shares(2, width);
  int *corner = offsets[0], *right = offsets[1], *down = offsets[2];
  double *share_x = shares[0], *share_y = shares[1];
  const int rows = in.height, columns = in.width;
  for (int y = 0; y < height; ++y) {
    const double ux = m[0], uy = m[1] * (y + 0.5), u0 = m[2];
    const double vx = m[3], vy = m[4] * (y + 0.5), v0 = m[5];
#pragma omp simd
    for (int x = 0; x < width; ++x) {
      const double u = ux * (x + 0.5) + uy + u0, v = vx * (x + 0.5) + vy + v0;
      const double u_floor = std::floor(u - 0.5), v_floor = std::floor(v - 0.5);
      const int left = u_floor, top = v_floor;
      const bool inside = (u >= 0) & (u < columns) & (v >= 0) & (v < rows);
      corner[x] = inside ? std::max(top, 0) * columns + std::max(left, 0) : -1;
      right[x] = (left >= 0) & (left + 1 < columns);
      down[x] = ((top >= 0) & (top + 1 < rows)) ? columns : 0;
      share_x[x] = u - 0.5 - u_floor, share_y[x] = v - 0.5 - v_floor;
    }
    int first = 0, end = width;  // A row enters the image once, and leaves it once.
    Pixel* row = out[y];
    while (first < end && corner[first] < 0) row[first++] = 0;
    while (first < end && corner[end - 1] < 0) row[--end] = 0;
    for (int x = first; x < end; ++x) {
      const Pixel *upper = in[0] + corner[x], *lower = upper + down[x];
      const int step = right[x];
      near[0][x] = *upper, near[1][x] = upper[step], near[2][x] = *lower, near[3][x] = lower[step];
    }
#pragma omp simd
    for (int x = first; x < end; ++x) {
      const auto mixed = [&](int channel(Pixel)) {
        const int a = channel(near[0][x]), b = channel(near[1][x]);
        const int c = channel(near[2][x]), d = channel(near[3][x]);
        const double above = a + (b - a) * share_x[x], below = c + (d - c) * share_x[x];
        return static_cast<int>(above + (below - above) * share_y[x]);
      };
      row[x] = pack(mixed(red), mixed(green), mixed(blue));
    }
  }
  return out;
}

// The nearest pixel, found in 16.16 fixed point.
Plane<std::int16_t> rotate_label(const Plane<std::int16_t>& in, const double* m, Index height,
                                 Index width) {
  const auto fixed = [](double v) { return static_cast<Index>(std::floor(v * 65536 + 0.5)); };
  const Index ux = fixed(m[0]), uy = fixed(m[1]), u0 = fixed(m[2] + m[0] * 0.5 + m[1] * 0.5);
  const Index vx = fixed(m[3]), vy = fixed(m[4]), v0 = fixed(m[5] + m[3] * 0.5 + m[4] * 0.5);
  const std::size_t rows = in.height, columns = in.width;
  const Plane<std::int16_t> out(height, width);
  for (Index y = 0; y < height; ++y) {
    Index u = u0 + y * uy, v = v0 + y * vy;
    for (Index x = 0; x < width; ++x, u += ux, v += vx) {
      const std::size_t column = u >> 16, row = v >> 16;  // A negative one becomes huge.
      out[y][x] = column < columns && row < rows ? in[row][column] : kIgnore;
    }
  }
  return out;
}

void place(const Job& job, const Plane<Pixel>& image, const Plane<std::int16_t>& label) {
  const Index top = job.placed[0], left = job.placed[1], width = image.width;
  for (Index y = 0; y < job.out_image.height; ++y) {
    char* colours = row_of<char>(job.out_image, y);
    std::int16_t* classes = row_of<std::int16_t>(job.out_label, y);
    const bool is_padding = y < top || y >= top + image.height;
    if (is_padding || width < job.out_image.width) {
      std::fill_n(colours, 3 * job.out_image.width, 0);
      std::fill_n(classes, job.out_image.width, kIgnore);
    }
    if (is_padding) continue;
    Pixel* pixels = image[y - top];
    if (job.flips) {
      std::reverse(pixels, pixels + width);
      std::reverse_copy(label[y - top], label[y - top] + width, classes + left);
    } else {
      std::copy_n(label[y - top], width, classes + left);
    }
    to_triples(pixels, colours + 3 * left, width);
  }
}

void render(const Job& job) {
  planes_in_use = 0;
  auto image = resize_image(job.image, job.box, job.region[2], job.region[3]);
  auto label = job.label.pixel_bytes == 1
                   ? resize_label<std::int8_t>(job.label, job.scaled, job.region)
                   : resize_label<std::int16_t>(job.label, job.scaled, job.region);
  for (Index i = 0; i < job.step_count; ++i) {
    jitter(image[0], image.height * image.width, job.steps[i], job.amounts[i]);
  }
  if (job.rotates) {
    image = rotate_image(image, job.matrix, job.placed[2], job.placed[3]);
    label = rotate_label(label, job.matrix, job.placed[2], job.placed[3]);
  }
  place(job, image, label);
}

}  // namespace

#define EXPORT extern "C" __attribute__((visibility("default")))

EXPORT __attribute__((target("no-avx"))) int hyperseg_has_avx2() {
  __builtin_cpu_init();
  return __builtin_cpu_supports("avx2");
}

// The caller checks the arrays. 0 if memory ran out.
EXPORT int hyperseg_render_crop(const void* job) {
  try {
    render(*static_cast<const Job*>(job));
    return 1;
  } catch (const std::bad_alloc&) {
    return 0;
  }
}
