// Checks arguments, and lets no exception out.
#include <cstdio>
#include <cstdlib>
#include <cstring>

#include "cpus.h"
#include "model.h"

struct hyperseg_model : hyperseg::Model {
  using Model::Model;
};

struct hyperseg_stream {
  const hyperseg_model* model;
  hyperseg::Smoother smoother;
};

namespace hyperseg {
namespace {

thread_local char last_error[2048];
thread_local StopCheck stop_check;

hyperseg_status fail(hyperseg_status status, const char* subject, const char* message) {
  std::snprintf(last_error, sizeof last_error, "%.1500s%s%s", subject, *subject ? ": " : "",
                message);
  return status;
}

// `subject` is the file that a message is about, or "".
template <typename Body>
hyperseg_status guarded(const char* subject, const Body& body) noexcept {
  try {
    return body(), HYPERSEG_OK;
  } catch (const Error& error) {
    return fail(error.status, subject, error.what());
  } catch (const std::bad_alloc&) {
    return fail(HYPERSEG_OUT_OF_RESOURCES, subject,
                "there is not enough memory. Free some, or use a smaller image or model.");
  } catch (const std::exception& error) {  // Such as a thread that could not be started.
    return fail(HYPERSEG_OUT_OF_RESOURCES, subject, error.what());
  }
}

void expect(bool holds, const char* otherwise) {
  if (!holds) throw Error(HYPERSEG_BAD_ARGUMENT, otherwise);
}

template <typename Open>
hyperseg_status load(const char* subject, int threads, hyperseg_model** model, const Open& open) {
  return guarded(subject, [&] {
    expect(model, "the place for the model is NULL.");
    *model = nullptr;
    expect(threads >= 0 && threads <= HYPERSEG_MAX_THREADS,
           "threads must be from 1 to 256, or 0 for one on each CPU.");
    *model = new hyperseg_model(
        open(), threads ? threads : std::min<Index>(usable_cpus(), HYPERSEG_MAX_THREADS));
  });
}

Bitmap bitmap_of(const hyperseg_model* model, const hyperseg_image* image, const void* out) {
  expect(model && image, "the model or the image is NULL.");
  const Size size{image->height, image->width};
  if (size.height < 1 || size.width < 1)
    throw Error(HYPERSEG_BAD_ARGUMENT, "the image is empty: its size is " + describe(size) + ".");
  if (size.pixels() > HYPERSEG_MAX_PIXELS ||
      std::max(size.height, size.width) > HYPERSEG_MAX_SIDE) {
    throw Error(HYPERSEG_TOO_LARGE, "the image is " + describe(size) +
                                        ": the limit is 150,000,000 pixels, and 1,000,000 a side. "
                                        "Cut it into tiles or scale it down.");
  }
  expect(image->pixels && out, "the pixels or the place for the result is NULL.");
  expect(image->channels >= HYPERSEG_RGB && image->channels <= HYPERSEG_GREY,
         "channels must be HYPERSEG_RGB, HYPERSEG_BGR or HYPERSEG_GREY.");
  const bool grey = image->channels == HYPERSEG_GREY, bgr = image->channels == HYPERSEG_BGR;
  const Index step = grey ? 1 : 3, row = step * size.width;
  const Index stride = image->stride ? image->stride : row;
  expect(stride >= row || stride <= -row, "the stride is shorter than a row. It counts bytes.");
  return {image->pixels, size, stride, step, bgr ? 2 : 0, grey ? 0 : 1, grey || bgr ? 0 : 2};
}

bool has_class(const hyperseg_model* model, int index) {
  return index >= 0 && index < hyperseg_class_count(model);
}

}  // namespace
}  // namespace hyperseg

using namespace hyperseg;

const char* hyperseg_last_error() { return last_error; }

hyperseg_status hyperseg_load(const char* path, int threads, hyperseg_model** model) {
  return load(path ? path : "", threads, model, [&] {
    expect(path, "the path is NULL.");
    return ModelFile::open(path);
  });
}

hyperseg_status hyperseg_load_bytes(const void* bytes, size_t size, int threads,
                                    hyperseg_model** model) {
  return load("", threads, model, [&] {
    expect(bytes, "the bytes are NULL.");
    const char* next = static_cast<const char*>(bytes);
    return ModelFile(size,
                     [&](void* to, size_t count) { std::memcpy(to, next, count), next += count; });
  });
}

void hyperseg_free(hyperseg_model* model) { delete model; }

hyperseg_status hyperseg_predict(const hyperseg_model* model, const hyperseg_image* image,
                                 uint8_t* labels, float* confidence) {
  return guarded("", [&] {
    const Bitmap bitmap = bitmap_of(model, image, labels);
    expect(!has_class(model, 256), "the model has over 256 classes. Use hyperseg_predict_int32.");
    model->predict(bitmap, image->fitted, {labels, nullptr, confidence}, stop_check);
  });
}

hyperseg_status hyperseg_predict_int32(const hyperseg_model* model, const hyperseg_image* image,
                                       int32_t* labels, float* confidence) {
  return guarded("", [&] {
    const Bitmap bitmap = bitmap_of(model, image, labels);
    model->predict(bitmap, image->fitted, {nullptr, labels, confidence}, stop_check);
  });
}

hyperseg_status hyperseg_stream_create(const hyperseg_model* model, hyperseg_stream** stream) {
  return guarded("", [&] {
    expect(stream, "the place for the stream is NULL.");
    *stream = nullptr;
    expect(model, "the model is NULL.");
    *stream = new hyperseg_stream{model, {}};
  });
}

hyperseg_status hyperseg_stream_predict(hyperseg_stream* stream, const hyperseg_image* frame,
                                        uint8_t* labels, float* confidence) {
  return guarded("", [&] {
    expect(stream, "the stream is NULL.");
    const Bitmap bitmap = bitmap_of(stream->model, frame, labels);
    expect(!has_class(stream->model, 256),
           "the model has over 256 classes. Use hyperseg_stream_predict_int32.");
    stream->model->predict(bitmap, frame->fitted, {labels, nullptr, confidence}, stop_check,
                           &stream->smoother);
  });
}

hyperseg_status hyperseg_stream_predict_int32(hyperseg_stream* stream, const hyperseg_image* frame,
                                              int32_t* labels, float* confidence) {
  return guarded("", [&] {
    expect(stream, "the stream is NULL.");
    const Bitmap bitmap = bitmap_of(stream->model, frame, labels);
    stream->model->predict(bitmap, frame->fitted, {nullptr, labels, confidence}, stop_check,
                           &stream->smoother);
  });
}

void hyperseg_stream_reset(hyperseg_stream* stream) {
  if (stream) stream->smoother.reset();
}

void hyperseg_stream_free(hyperseg_stream* stream) { delete stream; }

hyperseg_status hyperseg_scores(const hyperseg_model* model, const hyperseg_image* image,
                                float* scores) {
  return guarded("", [&] {
    const Bitmap bitmap = bitmap_of(model, image, scores);
    model->scores(bitmap, scores, nullptr, nullptr, stop_check);
  });
}

hyperseg_status hyperseg_profile(const hyperseg_model* model, const hyperseg_image* image,
                                 double* seconds, size_t* working_bytes) {
  return guarded("", [&] {
    const Bitmap bitmap = bitmap_of(model, image, seconds);
    model->scores(bitmap, nullptr, seconds, working_bytes, stop_check);
  });
}

void hyperseg_stop_when(int (*should_stop)(void*), void* context) {
  stop_check = {should_stop, context};
}

hyperseg_status hyperseg_set_scale(hyperseg_model* model, double scale) {
  return guarded("", [&] {
    expect(model, "the model is NULL.");
    model->preprocessing.choose_scale(scale);
  });
}

double hyperseg_scale_for(const hyperseg_model* model, int32_t width, int32_t height) {
  return model && width > 0 && height > 0 ? model->preprocessing.scale_for({height, width}) : 0;
}

hyperseg_size_verdict hyperseg_judge_size(const hyperseg_model* model, int32_t width,
                                          int32_t height) {
  return model && width > 0 && height > 0 ? model->preprocessing.judge({height, width})
                                          : HYPERSEG_SIZE_FINE;
}

int hyperseg_trained_pixels(const hyperseg_model* model, int64_t* least, int64_t* most) {
  if (least) *least = model ? model->preprocessing.least_pixels : 0;
  if (most) *most = model ? model->preprocessing.most_pixels : 0;
  return model && model->preprocessing.knows_range;
}

int hyperseg_class_count(const hyperseg_model* model) {
  return model ? model->class_names.size() : 0;
}

const char* hyperseg_class_name(const hyperseg_model* model, int index) {
  return has_class(model, index) ? model->class_names[index].c_str() : nullptr;
}

const uint8_t* hyperseg_class_colour(const hyperseg_model* model, int index) {
  return has_class(model, index) ? &model->palette[3 * index] : nullptr;
}

int hyperseg_thread_count(const hyperseg_model* model) { return model ? model->pool.threads() : 0; }

const char* hyperseg_instruction_set(const hyperseg_model* model) {
  return model ? model->kernels.name : nullptr;
}

const char* hyperseg_metadata(const hyperseg_model* model, const char* key) {
  const char* text = nullptr;
  if (model && key) guarded("", [&] { text = model->file.metadata()[key].text().c_str(); });
  return text;
}

int hyperseg_input_stride(const hyperseg_model* model) {
  return model ? model->preprocessing.stride : 0;
}

int hyperseg_output_stride(const hyperseg_model* model) { return model ? model->output_stride : 0; }

int hyperseg_step_count(const hyperseg_model* model) {
  return model ? model->plan.step_count() : 0;
}
