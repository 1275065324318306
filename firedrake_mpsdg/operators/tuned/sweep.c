/* One stage in one pass: the integrals, the inverse mass, the Runge-Kutta combination and a screen
 * for the bounds. schedule.py says in which order.
 *
 * A state holds NODES adjacent values for each cell. The workspace has a row for each node of u and
 * then of the residual and of each of the COMPANIONS, and a column for each open cell. A kernel takes a view of each of its
 * sides, in the frames of the site. It sets a cell's residual or adds a face's, and adds the integral
 * against 1 to a total.
 *
 * With RESTS, a kernel that vanishes with u is left out where u is exactly zero, as it is ahead of a
 * front. That changes no result.
 */

enum { OPEN = 0, OPEN_GHOSTS = -1, FINISH = -2 };
/* What may be nonzero in a group's columns of the workspace. */
enum { HAS_RESIDUAL = 1, HAS_U = 2 };
/* Stored values are asked for at least this many doubles ahead. The next batch of a small kernel
 * comes sooner than main memory answers. */
enum { LEAD = 256 };

/* A call costs a twentieth of a small kernel's time. Large ones compile sooner by themselves. */
#if NODES <= 9
#define PHASE INLINE
#else
#define PHASE static __attribute__((noinline))
#endif

struct batch {
  int32_t kind, data, frame[2], count, run, place[2];
  int32_t cell[2][LANES]; /* a wall has its account in place of a second cell */
};

struct numbers {
  double keep, factor, low, high, weight[OTHERS], changing[];
};

struct plan {
  size_t columns, accounts;
  double *workspace;
  const struct batch *batches;
  const int32_t *place;
  const int32_t (*order)[NODES]; /* for each frame, where its nodes are in a cell's own */
  const int32_t (*row)[NODES];   /* the same, times `columns` */
  const struct numbers *numbers;
  double *found; /* minus the least value, the greatest value, and a total for each account */
  int32_t *suspects;
  int8_t *activity; /* for each group of columns */
  const double *const *companions; /* the states of the other species that the kernels read */
  struct {
    const vec *stored;
    const double *scalars;
    size_t streamed; /* whether batches have data of their own, each after the last */
  } data[KERNELS + 1]; /* the last is the inverse mass */
};

struct findings {
  vec low, high, broken, source;
  int suspects;
};

static __attribute__((noinline)) void
gather_cells(vec *restrict nodes, const double *state, const int32_t *cell) {
  const double *from[LANES];
  vec own[NODES];
  EACH_LANE from[l] = state + (size_t)cell[l] * NODES;
  gather(own, from);
  EACH_NODE nodes[i] = own[i];
}

/* Ask for the group that comes four turns later. */
INLINE void look_ahead(const double *group) {
  EACH_NODE if (i * LANES % 8 == 0) __builtin_prefetch(group + 4 * NODES * LANES + i * LANES);
}

INLINE void gather_group(vec *restrict nodes, const double *state, const struct batch *batch) {
  const double *from[LANES], *first = state + (size_t)batch->cell[0][0] * NODES;
  if (__builtin_expect(batch->count == LANES, 1)) {
    EACH_LANE from[l] = first + l * NODES;
    gather(nodes, from);
    look_ahead(first);
  } else {
    vec some[NODES];
    gather_cells(some, state, batch->cell[0]);
    EACH_NODE nodes[i] = some[i];
  }
}

INLINE void store_group(double *restrict state, vec *restrict nodes, const struct batch *batch) {
  double *to[LANES], *first = state + (size_t)batch->cell[0][0] * NODES;
  EACH_LANE to[l] = first + l * NODES;
  put(to, nodes, batch->count);
  look_ahead(first);
}

INLINE const vec *stored_for(const struct plan *plan, int kernel, int size, const struct batch *batch) {
  const vec *stored = plan->data[kernel].stored + (size_t)batch->data * size;
  if (plan->data[kernel].streamed) {
    const double *later = (const double *)stored + (size * LANES > LEAD ? size * LANES : LEAD);
    UNROLL for (int i = 0; i < size * LANES; i += 8) __builtin_prefetch(later + i);
  }
  return stored;
}

/* Whether the group is a whole one, with nothing but zeros in this state. */
INLINE int is_zero(const double *state, const struct batch *batch) {
  const double *first = state + (size_t)batch->cell[0][0] * NODES;
  if (batch->count < LANES || first[0] != 0) return 0;
  mask some = {0};
  EACH_NODE some |= AT(first + i * LANES) != 0;
  look_ahead(first);
  return !any(some);
}

/* Whether a batch of faces has u = 0 on all sides. If not, it is about to add to their residuals. */
INLINE int can_skip(const struct plan *plan, const struct batch *batch, int sides, int vanishes) {
  const int last = batch->count - 1, stride = batch->run ? last : 1;
  int some = 0;
#define EACH_GROUP for (int s = 0; s < sides; s++) for (int l = 0; l <= last; l += stride)
#define ACTIVITY                                                                             \
  plan->activity[(unsigned)(batch->run ? batch->place[s] + l : plan->place[batch->cell[s][l]]) / LANES]
  EACH_GROUP some |= ACTIVITY;
  if (vanishes && !(some & HAS_U)) return 1;
  EACH_GROUP ACTIVITY |= HAS_RESIDUAL;
  return 0;
}

INLINE struct view in_workspace(const struct plan *plan, const struct batch *batch, int side) {
  double *u = plan->workspace + batch->place[side];
  return (struct view){u, u + NODES * plan->columns, plan->row[batch->frame[side]]};
}

PHASE void open_group(const struct plan *plan, const struct batch *batch, const double *y, vec *total) {
  double *column = plan->workspace + batch->place[0];
  const size_t columns = plan->columns;
  vec u[NODES];
  if (RESTS) {
    int8_t *activity = plan->activity + batch->place[0] / LANES;
    if (is_zero(y, batch)) {
      if (*activity) for (int i = 0; i < 2 * NODES; i++) AT(column + i * columns) = splat(0);
      *activity = 0;
      return;
    }
    *activity = HAS_U | HAS_RESIDUAL;
  }
  gather_group(u, y, batch);
  EACH_NODE AT(column + i * columns) = u[i];
  for (int k = 0; k < COMPANIONS; k++) {
    gather_group(u, plan->companions[k], batch);
    EACH_NODE AT(column + ((2 + k) * NODES + i) * columns) = u[i];
  }
  if (batch->kind == OPEN_GHOSTS) return;
  const struct view view = in_workspace(plan, batch, 0);
  kernel_0(&view, total, stored_for(plan, 0, CELL_STORED, batch), plan->data[0].scalars,
           plan->numbers->changing);
}

/* Copy one side of a batch that is no whole run into `loose`, with a residual of zero. */
static __attribute__((noinline)) void
loosen(const struct plan *plan, const struct batch *batch, int side, const double *y, vec *loose) {
  const double *column = plan->workspace + batch->place[side];
  if (batch->run) EACH_NODE loose[i] = AT(column + i * plan->columns);
  else gather_cells(loose, y, batch->cell[side]);
  EACH_NODE loose[NODES + i] = splat(0);
}

/* Add the residual of such a side to the workspace. Spare lanes may hold anything, even NaN. */
static __attribute__((noinline)) void
scatter(const struct plan *plan, const struct batch *batch, int side, const vec *restrict r) {
  const size_t columns = plan->columns;
  double *residual = plan->workspace + NODES * columns;
  if (batch->run) {
    const mask live = LANE_NUMBERS < batch->count;
    double *to = residual + batch->place[side];
    EACH_NODE AT(to + i * columns) += (vec)(live & (mask)r[i]);
    return;
  }
  for (int l = 0; l < batch->count; l++) {
    double *to = residual + plan->place[batch->cell[side][l]];
    EACH_NODE to[i * columns] += ((const double *)r)[i * LANES + l];
  }
}

/* A whole run is read and written in place. Other batches go through the same code, in `loose`. */
#define VISIT(k, sides, size, vanishes, read)                                                \
  PHASE void visit_##k(                                                                      \
      const struct plan *plan, const struct batch *batch, const double *y) {                 \
    vec loose[sides][(2 + read) * NODES];                                                    \
    struct view view[sides];                                                                 \
    const int whole = batch->run && batch->count == LANES;                                   \
    if (__builtin_expect(whole, 1)) {                                                        \
      UNROLL for (int s = 0; s < sides; s++) view[s] = in_workspace(plan, batch, s);         \
    } else UNROLL for (int s = 0; s < sides; s++) {                                          \
      loosen(plan, batch, s, y, loose[s]);                                                   \
      for (int c = 0; c < read; c++)                                                         \
        gather_cells(loose[s] + (2 + c) * NODES, plan->companions[c], batch->cell[s]);       \
      double *u = (double *)loose[s];                                                        \
      view[s] = (struct view){u, u + NODES * LANES, plan->order[batch->frame[s]]};           \
    }                                                                                        \
    vec total = {0};                                                                         \
    kernel_##k(view, &total, stored_for(plan, k, size, batch), plan->data[k].scalars,        \
               plan->numbers->changing);                                                     \
    if (sides == 1) for (int l = 0; l < batch->count; l++)                                   \
      plan->found[2 + batch->cell[1][l]] += total[l];                                        \
    if (!whole) for (int s = 0; s < sides; s++) scatter(plan, batch, s, loose[s] + NODES);   \
  }

FACE_KERNELS(VISIT)

INLINE void screen(const struct plan *plan, const struct batch *batch, vec *b, struct findings *seen) {
  to_bernstein(b);
  vec low = b[0], high = b[0];
  UNROLL_NODES for (int i = 1; i < NODES; i++) low = v_min(low, b[i]), high = v_max(high, b[i]);
  /* Every node has a part in the middle coefficient. */
  const mask live = LANE_NUMBERS < batch->count;
  seen->broken += blend(live, b[NODES / 2] * 0, splat(0));
  low = blend(live, low, splat(INFINITY)), high = blend(live, high, splat(-INFINITY));
  seen->low = v_min(seen->low, low), seen->high = v_max(seen->high, high);
  const mask outside = (low < plan->numbers->low) | (high > plan->numbers->high);
  if (!any(outside)) return;
  int count = seen->suspects;
  EACH_LANE plan->suspects[count] = batch->cell[0][l], count -= outside[l];
  seen->suspects = count;
}

/* Finish a group whose result is zero, if it is one. */
INLINE int finish_at_rest(const struct plan *plan, const struct batch *batch, double *out,
                          const double *const *others, struct findings *seen) {
  if (plan->activity[batch->place[0] / LANES]) return 0;
  if (plan->numbers->low > 0 || plan->numbers->high < 0) return 0;
  for (int k = 0; k < OTHERS && others[k]; k++) if (!is_zero(others[k], batch)) return 0;
  double *first = out + (size_t)batch->cell[0][0] * NODES;
  /* Reading spares the write-back of memory that is zero already. */
  if (!is_zero(out, batch)) EACH_NODE AT(first + i * LANES) = splat(0);
  seen->low = v_min(seen->low, splat(0)), seen->high = v_max(seen->high, splat(0));
  return 1;
}

INLINE void finish_group(const struct plan *plan, const struct batch *batch, double *out,
                         const double *const *others, struct findings *seen) {
  if (RESTS && finish_at_rest(plan, batch, out, others, seen)) return;
  const struct numbers *numbers = plan->numbers;
  const double *column = plan->workspace + batch->place[0];
  const size_t columns = plan->columns;
  const vec *inverse = stored_for(plan, KERNELS, DENSE ? NODES * NODES : NODES, batch);
  vec r[NODES], x[NODES], next[NODES];
  EACH_NODE r[i] = AT(column + (NODES + i) * columns) * numbers->factor;
#if DENSE
  for (int j = 0; j < NODES; j++) {
    next[j] = splat(0);
    EACH_NODE next[j] += inverse[j * NODES + i] * r[i];
  }
#elif defined(REFERENCE)
  static const double reference[] = REFERENCE; /* see mass.py */
  EACH_NODE r[i] *= inverse[i];
  contract(next, r, reference, 1, 1, NODES, NODES, 0);
#else
  EACH_NODE next[i] = inverse[i] * r[i];
#endif
  for (int k = 0; k < OTHERS && others[k]; k++) {
    gather_group(x, others[k], batch);
    EACH_NODE next[i] += numbers->weight[k] * (x[i] - AT(column + i * columns));
  }
  EACH_NODE x[i] = next[i] += numbers->keep * AT(column + i * columns);
  store_group(out, next, batch);
  screen(plan, batch, x, seen);
}

int lanes(void) { return LANES; }

/* Run the batches from `first` to before `last`, and return the number of suspects. `suspects` is
 * what the earlier part of the same sweep returned, or -1 to begin a new one. */
int sweep(const struct plan *plan, int first, int last, int suspects, double *out, const double *y,
          const double *x0, const double *x1, const double *x2) {
  const double *const others[OTHERS] = {x0, x1, x2};
  double *found = plan->found;
  struct findings seen = {.low = splat(INFINITY), .high = splat(-INFINITY), .suspects = suspects};
  if (suspects < 0) {
    seen.suspects = 0;
    for (size_t k = 0; k < 2 + plan->accounts; k++) found[k] = k < 2 ? -INFINITY : 0;
  }

  for (const struct batch *batch = plan->batches + first; batch < plan->batches + last; batch++) {
    __builtin_prefetch(batch + 32), __builtin_prefetch(&batch[32].cell[1]);
    switch (batch->kind) {
    case OPEN:
    case OPEN_GHOSTS: open_group(plan, batch, y, &seen.source); break;
    case FINISH: finish_group(plan, batch, out, others, &seen); break;
#define CASE(k, sides, size, vanishes, read)                                                 \
    case k:                                                                                  \
      if (!(RESTS && can_skip(plan, batch, sides, vanishes))) visit_##k(plan, batch, y);     \
      break;
      FACE_KERNELS(CASE)
    }
  }

  for (int l = 0; l < LANES; l++) {
    found[0] = fmax(found[0], -seen.low[l]);
    found[1] = seen.broken[l] == 0 ? fmax(found[1], seen.high[l]) : INFINITY;
    found[2] += seen.source[l];
  }
  return seen.suspects;
}
