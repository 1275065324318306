/* Runs a list of instructions on one block of sites after another; program.py makes the list.
 *
 * A register holds a row for each point, and in each row a value for each site of the block. It is
 * so short that all registers stay in cache, and so long that choosing an instruction costs little.
 * No instruction has two roundings to fuse, so arithmetic gives the bits that NumPy gives.
 */
#include <math.h>
#include <stdint.h>
#include <string.h>

typedef double quad __attribute__((vector_size(32), aligned(8)));
typedef int64_t mask __attribute__((vector_size(32)));
#define QUAD(address) (*(quad *)(address))
#define EACH_OF_FOUR _Pragma("GCC unroll 4") for (int l = 0; l < 4; l++)

#if defined(__GLIBC__) && defined(__x86_64__) && !defined(__clang__)
/* Only exp takes glibc's vector version, which is less exact: a sine must not pass 1. */
__attribute__((simd("notinbranch"))) double exp(double);
#endif

/* An operand is an offset, times PLACES, plus the place that holds it. */
enum { REGISTERS, KEPT, NUMBERS, PLACES = 4 };
/* What is known of each site of the block, on each side; instructions name these lists. */
enum { SITE, CELL, FRAME, FIREDRAKE_FRAME, KIND, ZERO, LISTS };

struct instruction {
  uint64_t operand[3];
  int64_t operation, out, rows, columns, row_list, table_list, width, stride;
  const double *const *source;
  const int32_t *nodes, *order;
  const double *table;
};

struct job {
  const struct instruction *code;
  int64_t wanted; /* a bit for each list that an instruction names */
  int64_t once, total, block, points, length, numbers_in_case, kept_in_block, frame_count;
  const int8_t *element_frame, *to_firedrake, *kind;
  void (*call_back)(int64_t, double *, const double *, const double *, int64_t, int64_t);
  double *registers;
  /* The rest differs from call to call. */
  int64_t sites, sides, cases, lanes, batch;
  const int32_t *cells;
  const int8_t *frames;
  const double *numbers, *kept;
  double *out;
};

typedef int32_t lists[2 * LISTS][MOST_SITES];

/* Spare places in the last block repeat its last site. */
static void list_sites(const struct job *job, int64_t first, lists list) {
  const int block = job->block, count = first + block < job->sites ? block : job->sites - first;
  const int8_t *restrict to_firedrake = job->to_firedrake, *restrict element_frame = job->element_frame;
  for (int side = 0; side < job->sides; side++) {
    if (!(job->wanted >> side * LISTS)) break;
    int32_t(*restrict own)[MOST_SITES] = list + side * LISTS;
    const int32_t *cells = job->cells + side * job->sites + first;
    const int8_t *frames = job->frames + side * job->sites + first;
#define FILL(name, value)                                               \
  if (job->wanted >> (side * LISTS + name) & 1) {                       \
    for (int s = 0; s < count; s++) own[name][s] = value;               \
    for (int s = count; s < block; s++) own[name][s] = own[name][s - 1]; \
  }
    FILL(SITE, first + s)
    FILL(CELL, cells[s])
    FILL(FRAME, frames[s])
    FILL(FIREDRAKE_FRAME, to_firedrake[element_frame[cells[s]] * job->frame_count + frames[s]])
    FILL(KIND, job->kind[frames[s]])
  }
}

/* Row k takes item order[k] of each site's `width` items, or the node that stands there. */
static void gather(const struct instruction *in, double *restrict out, int block, lists list) {
  const double *source = *in->source + in->columns;
  const int32_t *nodes = in->nodes, *row = list[in->row_list], *which = list[in->table_list];
  const int64_t rows = in->rows, stride = in->stride, width = in->width;
  if (in->table_list == ZERO) {
    /* All sites take the same items, so four are fetched at a time. */
    for (int s = 0; s < block; s += 4) {
      int64_t first[4];
      EACH_OF_FOUR first[l] = row[s + l] * width;
#define EACH_ROW(item)                                                  \
  for (int k = 0; k < rows; k++) {                                      \
    const int64_t at = in->order[k];                                    \
    QUAD(out + k * block + s) = (quad){item(0), item(1), item(2), item(3)}; \
  }
#define BY_NODE(l) source[nodes[first[l] + at] * stride]
#define DIRECT(l) source[(first[l] + at) * stride]
      if (nodes) EACH_ROW(BY_NODE) else EACH_ROW(DIRECT)
    }
    return;
  }
  for (int s = 0; s < block; s++) {
    const int32_t *order = in->order + which[s] * rows;
    const int64_t first = row[s] * width;
    for (int k = 0; k < rows; k++) out[k * block + s] = source[(first + order[k]) * stride];
  }
}

static inline __attribute__((always_inline)) void
multiply(double *restrict out, const double *restrict a, const double *restrict table,
         const int32_t *which, int rows, int columns, int block) {
  for (int s = 0; s < block; s += 4) {
    const int32_t *w = which + s;
    if (w[0] == w[1] && w[0] == w[2] && w[0] == w[3]) {
      const double *entry = table + (int64_t)w[0] * rows * columns;
      for (int p = 0; p < rows; p++, entry += columns) {
        quad sum = QUAD(a + s) * entry[0];
        _Pragma("GCC unroll 4") for (int k = 1; k < columns; k++) sum = sum + QUAD(a + k * block + s) * entry[k];
        QUAD(out + p * block + s) = sum;
      }
      continue;
    }
    const double *entry[4];
    EACH_OF_FOUR entry[l] = table + (int64_t)w[l] * rows * columns;
#define MIXED(k) ((quad){entry[0][k], entry[1][k], entry[2][k], entry[3][k]})
    for (int p = 0; p < rows; p++) {
      quad sum = QUAD(a + s) * MIXED(p * columns);
      for (int k = 1; k < columns; k++) sum = sum + QUAD(a + k * block + s) * MIXED(p * columns + k);
      QUAD(out + p * block + s) = sum;
    }
  }
}

/* Multiply each site's column of values by its table. Short rows get loops of their own. */
static void contract(const struct instruction *in, double *out, const double *a, int block, lists list) {
#define WITH_COLUMNS(columns) multiply(out, a, in->table, list[in->table_list], in->rows, columns, block)
  switch (in->columns) {
  case 1: WITH_COLUMNS(1); break;
  case 3: WITH_COLUMNS(3); break;
  case 4: WITH_COLUMNS(4); break;
  case 5: WITH_COLUMNS(5); break;
  case 8: WITH_COLUMNS(8); break;
  default: WITH_COLUMNS(in->columns);
  }
}

static inline quad blend(mask test, quad yes, quad no) {
  return (quad)((test & (mask)yes) | (~test & (mask)no));
}
static inline quad truth(mask test) { return (quad)(test & (mask)(quad){1, 1, 1, 1}); }
/* Like NumPy's, these give NaN if either operand is. */
static inline quad larger(quad a, quad b) { return blend((a > b) | (a != a), a, b); }
static inline quad smaller(quad a, quad b) { return blend((a < b) | (a != a), a, b); }

/* Combine the values at the points of each site. */
#define REDUCE(combine)                                                              \
  for (int s = 0; s < count; s += 4) {                                               \
    quad x = QUAD(a + s);                                                            \
    for (int p = 1; p < points; p++) { const quad y = QUAD(a + p * block + s); x = combine; } \
    if (s + 4 <= count) QUAD(job->out + RESULT + s) = x;                             \
    else for (int l = 0; s + l < count; l++) job->out[RESULT + s + l] = x[l];        \
  }                                                                                  \
  break;

/* A number is RUN copies of itself, through which an operand does not advance. */
#define OPERAND(name, k)                                                             \
  const double *name = places[in->operand[k] % PLACES] + in->operand[k] / PLACES;    \
  const int name##_step = in->operand[k] % PLACES == NUMBERS ? 0 : RUN
#define EACH_QUAD _Pragma("GCC unroll 4") for (int i = 0; i < RUN; i += 4)
#define UNARY(name, value)                                                           \
  case OP_##name:                                                                    \
    for (; out < end; out += RUN, a += a_step) EACH_QUAD {                           \
      const quad x = QUAD(a + i);                                                    \
      QUAD(out + i) = value;                                                         \
    }                                                                                \
    break;
#define BINARY(name, value)                                                          \
  case OP_##name: {                                                                  \
    OPERAND(b, 1);                                                                   \
    for (; out < end; out += RUN, a += a_step, b += b_step) EACH_QUAD {              \
      const quad x = QUAD(a + i), y = QUAD(b + i);                                   \
      QUAD(out + i) = value;                                                         \
    }                                                                                \
  } break;
#define ONE_BY_ONE(name, value)                                                      \
  case OP_##name: {                                                                  \
    OPERAND(b, 1);                                                                   \
    for (; out < end; out += RUN, a += a_step, b += b_step) {                        \
      _Pragma("omp simd") for (int i = 0; i < RUN; i++) out[i] = value;              \
    }                                                                                \
  } break;

static void execute(const struct job *job, int64_t from, int64_t to, int64_t first, int64_t which_case,
                    lists list) {
  const int block = job->block, points = job->points, length = job->length;
  double *const registers = job->registers;
  const int count = first + block < job->sites ? block : job->sites - first;
  const double *const places[] = {job->registers, job->kept + first / block * job->kept_in_block,
                                  job->numbers + which_case * job->numbers_in_case};
  /* Each instruction asks for its part of the next block's kept values. */
  const int lines = which_case ? 0 : (job->kept_in_block / CACHE_LINE + job->total - 1) / job->total;
  const double *ahead = places[KEPT] + job->kept_in_block + from * lines * CACHE_LINE;
  for (const struct instruction *in = job->code + from, *last = job->code + to; in < last; in++) {
    double *out = registers + in->out;
    const double *const end = out + length;
#define RESULT ((in->out * job->cases + which_case) * job->sites + first)
    for (int k = 0; k < lines; k++, ahead += CACHE_LINE) __builtin_prefetch(ahead, 0, 2);
    OPERAND(a, 0);
    switch (in->operation) {
      BINARY(add, x + y)
      BINARY(sub, x - y)
      BINARY(mul, x * y)
      BINARY(div, x / y)
      BINARY(min, smaller(x, y))
      BINARY(max, larger(x, y))
      BINARY(fmin, blend((x < y) | (y != y), x, y))
      BINARY(fmax, blend((x > y) | (y != y), x, y))
      BINARY(less, truth(x < y))
      BINARY(at_most, truth(x <= y))
      BINARY(equal, truth(x == y))
      UNARY(copy, x)
      UNARY(neg, -x)
      UNARY(fabs, (quad)((mask)x & INT64_MAX))
      ONE_BY_ONE(sqrt, sqrt(a[i]))
      ONE_BY_ONE(exp, exp(a[i]))
      ONE_BY_ONE(log, log(a[i]))
      ONE_BY_ONE(sin, sin(a[i]))
      ONE_BY_ONE(cos, cos(a[i]))
      ONE_BY_ONE(pow, pow(a[i], b[i]))
    case OP_select: {
      OPERAND(b, 1);
      OPERAND(c, 2);
      for (; out < end; out += RUN, a += a_step, b += b_step, c += c_step)
        EACH_QUAD QUAD(out + i) = blend(QUAD(a + i) != 0, QUAD(b + i), QUAD(c + i));
    } break;
    case OP_call_back: {
      OPERAND(b, 1);
      job->call_back(in->rows, out, a, b, a_step ? job->length : 1, b_step ? job->length : 1);
    } break;
    case OP_gather: gather(in, out, block, list); break;
    case OP_contract: contract(in, out, a, block, list); break;
    case OP_store_points:
      for (int s = 0; s < count; s++)
        for (int p = 0; p < points; p++) job->out[(RESULT + s) * points + p] = a[p * block + s];
      break;
    case OP_store_largest: REDUCE(larger(x, y))
    case OP_store_sum: REDUCE(x + y)
    case OP_store_register:
      memcpy(job->out + (first / block * job->batch + in->out) * job->length, a, job->length * sizeof(double));
      break;
    case OP_store_batches: {
      /* The lanes are a power of two, and the sites a whole number of batches. */
      const int shift = __builtin_ctz(job->lanes);
      for (int s = 0; s < count; s += 4) {
        const int64_t site = first + s;
        double *to = job->out + (((site >> shift) * job->batch + in->out) << shift) + (site & (job->lanes - 1));
        for (int p = 0; p < in->rows; p++) QUAD(to + (p * in->stride << shift)) = QUAD(a + p * block + s);
      }
    } break;
    }
  }
}

void run(const struct job *job) {
  lists list = {0};
  for (int64_t first = 0; first < job->sites; first += job->block) {
    list_sites(job, first, list);
    execute(job, 0, job->once, first, 0, list);
    for (int64_t k = 0; k < job->cases; k++) execute(job, job->once, job->total, first, k, list);
  }
}
