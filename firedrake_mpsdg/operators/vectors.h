/* Arithmetic on several sites at once, by the vector types of GCC and Clang. No intrinsics. */
#include <math.h>
#include <stddef.h>
#include <stdint.h>

#if __FINITE_MATH_ONLY__
#error "These kernels must see NaN. Take -ffast-math and -ffinite-math-only out of the compiler's flags."
#endif

#if defined(__AVX512F__) && !defined(NARROW)
#define LANES 8
#define LANE_NUMBERS ((mask){0, 1, 2, 3, 4, 5, 6, 7})
#if !defined(__clang__)
#pragma GCC target("prefer-vector-width=512")
#endif
#else
#define LANES 4
#define LANE_NUMBERS ((mask){0, 1, 2, 3})
#endif

typedef double vec __attribute__((vector_size(8 * LANES)));
typedef double loose_vec __attribute__((vector_size(8 * LANES), aligned(8)));
typedef int64_t mask __attribute__((vector_size(8 * LANES)));

#define INLINE static inline __attribute__((always_inline))
#define UNROLL _Pragma("GCC unroll 32")
#define EACH_LANE UNROLL for (int l = 0; l < LANES; l++)
#define KERNEL(name)                                                                           \
  INLINE void name(const struct view *view, vec *restrict total, const vec *restrict stored,   \
                   const double *restrict scalars, const double *restrict changing)

/* One side of some sites: for node i, u and the residual lie `row[i]` doubles beyond `u` and `r`. */
struct view {
  const double *u;
  double *r;
  const int32_t *row;
};

INLINE vec value_at(const struct view *view, int i) { return *(loose_vec *)(view->u + view->row[i]); }
/* The values of other species follow the residual, each as far again. */
INLINE vec companion_at(const struct view *view, int k, int i) {
  return *(loose_vec *)(view->r + k * (view->r - view->u) + view->row[i]);
}
INLINE void set_at(const struct view *view, int i, vec r) { *(loose_vec *)(view->r + view->row[i]) = r; }
INLINE void add_at(const struct view *view, int i, vec r) { *(loose_vec *)(view->r + view->row[i]) += r; }

#if defined(__clang__) || __GNUC__ >= 12
#define SHUFFLE(a, b, ...) __builtin_shufflevector(a, b, __VA_ARGS__)
#else
#define SHUFFLE(a, b, ...) __builtin_shuffle(a, b, (mask){__VA_ARGS__})
#endif

INLINE vec splat(double x) { return x - (vec){0}; }
INLINE vec blend(mask test, vec yes, vec no) { return (vec)((test & (mask)yes) | (~test & (mask)no)); }
INLINE vec v_neg(vec a) { return -a; }
INLINE vec v_fabs(vec a) { return (vec)((mask)a & INT64_MAX); }
INLINE vec v_less(vec a, vec b) { return blend(a < b, splat(1), splat(0)); }
INLINE vec v_at_most(vec a, vec b) { return blend(a <= b, splat(1), splat(0)); }
INLINE vec v_equal(vec a, vec b) { return blend(a == b, splat(1), splat(0)); }
INLINE vec v_select(vec test, vec yes, vec no) { return blend(test != 0, yes, no); }

/* The compiler turns each of these loops into one instruction or one call of a vector library. */
#define LANEWISE(value)                               \
  {                                                   \
    vec out;                                          \
    _Pragma("omp simd") for (int l = 0; l < LANES; l++) out[l] = value; \
    return out;                                       \
  }
INLINE vec v_min(vec a, vec b) LANEWISE(a[l] < b[l] ? a[l] : b[l])
INLINE vec v_max(vec a, vec b) LANEWISE(a[l] > b[l] ? a[l] : b[l])
/* The same, but if one operand is NaN they give the other, as C's fmin and fmax do. */
INLINE vec v_fmin(vec a, vec b) { return blend(b == b, v_min(a, b), a); }
INLINE vec v_fmax(vec a, vec b) { return blend(b == b, v_max(a, b), a); }
INLINE vec v_sqrt(vec a) LANEWISE(sqrt(a[l]))

#if defined(__GLIBC__) && defined(__x86_64__) && !defined(__clang__)
/* glibc has vector versions of these, but declares them only under -ffast-math. */
#define HAS_VECTOR_VERSION __attribute__((simd("notinbranch")))
HAS_VECTOR_VERSION double exp(double), log(double), sin(double), cos(double), pow(double, double);
#endif
#define LIBRARY static __attribute__((noinline)) vec
#define UNARY(name) LIBRARY v_##name(vec a) LANEWISE(name(a[l]))
#define BINARY(name) LIBRARY v_##name(vec a, vec b) LANEWISE(name(a[l], b[l]))
UNARY(exp) UNARY(log) UNARY(erf) UNARY(sin) UNARY(cos) UNARY(tan) UNARY(asin) UNARY(acos)
UNARY(atan) UNARY(sinh) UNARY(cosh) UNARY(tanh) BINARY(pow) BINARY(atan2) BINARY(jn) BINARY(yn)

INLINE int any(mask test) {
  typedef int8_t bytes __attribute__((vector_size(LANES)));
  const bytes narrow = __builtin_convertvector(test, bytes);
  uint64_t bits = 0;
  __builtin_memcpy(&bits, &narrow, LANES);
  return bits != 0;
}

/* Swap lanes and rows of LANES vectors. */
INLINE void transpose(vec *v) {
#define ROUND(gap, low, high)                                  \
  UNROLL for (int i = 0; i < LANES; i++) if (!(i & gap)) {     \
    const vec a = v[i], b = v[i + gap];                        \
    v[i] = SHUFFLE(a, b, LIST low);                            \
    v[i + gap] = SHUFFLE(a, b, LIST high);                     \
  }
#define LIST(...) __VA_ARGS__
#if LANES == 8
  ROUND(1, (0, 8, 2, 10, 4, 12, 6, 14), (1, 9, 3, 11, 5, 13, 7, 15))
  ROUND(2, (0, 1, 8, 9, 4, 5, 12, 13), (2, 3, 10, 11, 6, 7, 14, 15))
  ROUND(4, (0, 1, 2, 3, 8, 9, 10, 11), (4, 5, 6, 7, 12, 13, 14, 15))
#else
  ROUND(1, (0, 4, 2, 6), (1, 5, 3, 7))
  ROUND(2, (0, 1, 4, 5), (2, 3, 6, 7))
#endif
}
