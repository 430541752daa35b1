/* Runs a model that `hyperseg-jax export --format=native` wrote.
 *
 * Several threads may use one model at once. No function aborts, exits or throws: one that can
 * fail returns a status, and `hyperseg_last_error` then gives the cause and the fix. */
#ifndef HYPERSEG_H
#define HYPERSEG_H

#include <stddef.h>
#include <stdint.h>

#if defined(HYPERSEG_EXPORTS) && defined(_WIN32)
#define HYPERSEG_API __declspec(dllexport)
#elif defined(HYPERSEG_EXPORTS)
#define HYPERSEG_API __attribute__((visibility("default")))
#else
#define HYPERSEG_API
#endif

#ifdef __cplusplus
extern "C" {
#endif

#define HYPERSEG_MAX_PIXELS 150000000 /* Of an image. */
#define HYPERSEG_MAX_SIDE 1000000
#define HYPERSEG_MAX_THREADS 256
#define HYPERSEG_MAX_SCALE 16
#define HYPERSEG_AUTO_SCALE (-1.0)

typedef enum {
  HYPERSEG_OK = 0,
  HYPERSEG_BAD_ARGUMENT = 1,
  HYPERSEG_CANNOT_READ = 2,
  HYPERSEG_BAD_MODEL = 3,
  HYPERSEG_NEWER_MODEL = 4,
  HYPERSEG_TOO_LARGE = 5,
  HYPERSEG_OUT_OF_RESOURCES = 6,
  HYPERSEG_STOPPED = 7
} hyperseg_status;

typedef enum {
  HYPERSEG_SIZE_FINE = 0,
  HYPERSEG_SIZE_RESCALED = 1, /* The automatic scale brings it into the training pictures' range. */
  HYPERSEG_SIZE_FAR = 2 /* Its side is over twice outside that range, and nobody chose a scale. */
} hyperseg_size_verdict;

enum { HYPERSEG_RGB = 0, HYPERSEG_BGR = 1, HYPERSEG_GREY = 2 };

/* One byte for each channel. */
typedef struct {
  const uint8_t* pixels; /* The top left one. */
  int32_t width, height;
  ptrdiff_t stride; /* Bytes from a row to the one below; may be negative. 0: rows have no gaps. */
  int32_t channels; /* HYPERSEG_RGB, HYPERSEG_BGR or HYPERSEG_GREY. */
  int32_t fitted;   /* If not 0, it is not scaled or padded: see `hyperseg_input_stride`. */
} hyperseg_image;

typedef struct hyperseg_model hyperseg_model;
typedef struct hyperseg_stream hyperseg_stream;

/* The message of this thread's last failure, in UTF-8. It lasts until the next one. */
HYPERSEG_API const char* hyperseg_last_error(void);

/* `threads` counts the calling one; 0 takes one for each CPU that the process may use, within any
 * quota. On Windows `path` is UTF-8. After a failure `*model` is NULL. */
HYPERSEG_API hyperseg_status hyperseg_load(const char* path, int threads, hyperseg_model** model);
/* The same for a file's bytes, which are copied. */
HYPERSEG_API hyperseg_status hyperseg_load_bytes(const void* bytes, size_t size, int threads,
                                                 hyperseg_model** model);
/* No other call may be using the model. NULL is allowed. */
HYPERSEG_API void hyperseg_free(hyperseg_model* model);

/* Writes height x width class indices, without gaps, and unless `confidence` is NULL the
 * probability of each. Once a size has been seen, nothing is allocated for it. */
HYPERSEG_API hyperseg_status hyperseg_predict(const hyperseg_model* model,
                                              const hyperseg_image* image, uint8_t* labels,
                                              float* confidence);
/* The same for any model: one with over 256 classes needs it. */
HYPERSEG_API hyperseg_status hyperseg_predict_int32(const hyperseg_model* model,
                                                    const hyperseg_image* image, int32_t* labels,
                                                    float* confidence);

/* A stream smooths the results for one video or camera over time, so that they do not flicker. It
 * lets go of the past at cuts, at fast motion, and when the frames' size changes. A model may serve
 * many streams, and must last while they predict. One thread at a time may use a stream. After a
 * failure `*stream` is NULL. */
HYPERSEG_API hyperseg_status hyperseg_stream_create(const hyperseg_model* model,
                                                    hyperseg_stream** stream);
/* `hyperseg_predict` and `hyperseg_predict_int32` for the next frame. The stream stays usable after
 * a failure. */
HYPERSEG_API hyperseg_status hyperseg_stream_predict(hyperseg_stream* stream,
                                                     const hyperseg_image* frame, uint8_t* labels,
                                                     float* confidence);
HYPERSEG_API hyperseg_status hyperseg_stream_predict_int32(hyperseg_stream* stream,
                                                           const hyperseg_image* frame,
                                                           int32_t* labels, float* confidence);
/* Forgets the frames so far, as after a seek. For this and the next, NULL is allowed. */
HYPERSEG_API void hyperseg_stream_reset(hyperseg_stream* stream);
HYPERSEG_API void hyperseg_stream_free(hyperseg_stream* stream);

/* From now on, this thread's calls that run a network ask `should_stop(context)`, on this thread,
 * about every 50 ms. If it gives other than 0, the call ends with HYPERSEG_STOPPED and undefined
 * results, and the model stays usable. NULL turns it off. */
HYPERSEG_API void hyperseg_stop_when(int (*should_stop)(void* context), void* context);

/* Replaces the file's own way to fit an image. The network then sees each one, in its own shape, at
 * `scale` times its size. HYPERSEG_AUTO_SCALE first brings it into the range of the training
 * pictures' sizes. No other call may be using the model. */
HYPERSEG_API hyperseg_status hyperseg_set_scale(hyperseg_model* model, double scale);
/* The network's pixels along one pixel of such an image. 0 if the model stretches or pads images to
 * one size, or if the image is empty. */
HYPERSEG_API double hyperseg_scale_for(const hyperseg_model* model, int32_t width, int32_t height);
/* Whether the size of such an image is worth a word to the user. */
HYPERSEG_API hyperseg_size_verdict hyperseg_judge_size(const hyperseg_model* model, int32_t width,
                                                       int32_t height);
/* The pixel counts of the smallest and the largest training picture. Gives 0 if the file does not
 * tell: then both are those of its input size, which may be only a window. Either may be NULL. */
HYPERSEG_API int hyperseg_trained_pixels(const hyperseg_model* model, int64_t* least,
                                         int64_t* most);

/* These give 0 or NULL for an index or a model that does not exist. Pointers last as long as the
 * model. */
HYPERSEG_API int hyperseg_class_count(const hyperseg_model* model);
HYPERSEG_API const char* hyperseg_class_name(const hyperseg_model* model, int index); /* UTF-8 */
HYPERSEG_API const uint8_t* hyperseg_class_colour(const hyperseg_model* model, int index); /* RGB */
HYPERSEG_API int hyperseg_thread_count(const hyperseg_model* model);
HYPERSEG_API const char* hyperseg_instruction_set(const hyperseg_model* model);
/* An entry of the file's metadata, such as "card" or "plan", which are JSON. */
HYPERSEG_API const char* hyperseg_metadata(const hyperseg_model* model, const char* key);

/* The network alone, on an image that is taken as fitted. With s = `hyperseg_output_stride`,
 * `scores` gets height / s x width / s x classes logits. */
HYPERSEG_API hyperseg_status hyperseg_scores(const hyperseg_model* model,
                                             const hyperseg_image* image, float* scores);
/* What a fitted image's sides must be multiples of. */
HYPERSEG_API int hyperseg_input_stride(const hyperseg_model* model);
HYPERSEG_API int hyperseg_output_stride(const hyperseg_model* model);

/* Runs the network on an image as `hyperseg_scores` does. `seconds` gets the time of each of the
 * plan's `hyperseg_step_count` steps, and `working_bytes` the size of their arena. */
HYPERSEG_API hyperseg_status hyperseg_profile(const hyperseg_model* model,
                                              const hyperseg_image* image, double* seconds,
                                              size_t* working_bytes);
HYPERSEG_API int hyperseg_step_count(const hyperseg_model* model);

#ifdef __cplusplus
}
#endif

#endif
