/* One stage in one pass: the integrals, the inverse mass, the Runge-Kutta combination and a screen
 * for the bounds.
 *
 * A state holds NODES adjacent values for each cell. Transposes bring LANES cells into vectors,
 * one vector for each node. A kernel takes the nodes u of its sides, in the frames of the site, and
 * gives the residual r for the same nodes and its integral against 1.
 */

struct batch {
  int32_t kernel, data, frame[2], count, cell[2][LANES];
};

struct numbers {
  double keep, factor, low, high, weight[OTHERS], changing[];
};

struct plan {
  const struct batch *batches;
  const int32_t (*order)[NODES]; /* for each frame, where its nodes are in a cell's own */
  double *residual;              /* zero between sweeps */
  const struct numbers *numbers;
  double *found; /* minus the least value, the greatest value, and ACCOUNTS totals */
  int32_t *suspects;
  struct {
    const vec *stored;
    const double *scalars;
  } data[KERNELS];
};

/* The nodes that whole transposes cover. */
enum { WHOLE = NODES / LANES * LANES };

INLINE void gather(vec *restrict nodes, const double *restrict state, const int32_t *cell) {
  UNROLL for (int i = 0; i < WHOLE; i += LANES) {
    EACH_LANE nodes[i + l] = *(const loose_vec *)(state + (size_t)cell[l] * NODES + i);
    transpose(nodes + i);
  }
  UNROLL for (int i = WHOLE; i < NODES; i++) {
    vec last;
    EACH_LANE last[l] = state[(size_t)cell[l] * NODES + i];
    nodes[i] = last;
  }
}

/* The last lane goes first, so that a true lane overwrites the spare ones that repeat its cell. */
INLINE void scatter(double *restrict state, vec *restrict nodes, const int32_t *cell, int add) {
  UNROLL for (int i = 0; i < WHOLE; i += LANES) transpose(nodes + i);
  UNROLL for (int l = LANES - 1; l >= 0; l--) {
    double *to = state + (size_t)cell[l] * NODES;
    UNROLL for (int i = 0; i < WHOLE; i += LANES) {
      loose_vec *row = (loose_vec *)(to + i);
      *row = add ? *row + nodes[i + l] : nodes[i + l];
    }
    UNROLL for (int i = WHOLE; i < NODES; i++) to[i] = add ? to[i] + nodes[i][l] : nodes[i][l];
  }
}

static __attribute__((noinline)) void
gather_side(vec *restrict u, const double *y, const int32_t *cell, const int32_t *order) {
  vec own[NODES];
  gather(own, y, cell);
  UNROLL for (int i = 0; i < NODES; i++) u[i] = own[order[i]];
}

static __attribute__((noinline)) void
scatter_side(double *residual, const vec *restrict r, const int32_t *cell, const int32_t *order) {
  vec own[NODES];
  UNROLL for (int i = 0; i < NODES; i++) own[order[i]] = r[i];
  scatter(residual, own, cell, 1);
}

/* From values at the Gauss points to Bernstein coefficients, which enclose the polynomial. */
INLINE void to_bernstein(vec *b) {
  UNROLL for (int stride = 1; stride < NODES; stride *= 3) {
    UNROLL for (int i = 0; i < NODES; i++) if (i / stride % 3 == 1) {
      const vec middle = b[i], left = b[i - stride] - middle, right = b[i + stride] - middle;
      const vec bend = (left + right) * (5.0 / 6), slope = (right - left) * 0.6454972243679028;
      b[i - stride] = middle + (bend - slope);
      b[i] = middle - bend;
      b[i + stride] = middle + (bend + slope);
    }
  }
}

struct findings {
  vec low, high, broken, total[ACCOUNTS];
  int suspects;
};

INLINE void finish_cells(const struct plan *plan, const struct batch *batch, double *out,
                         const double *y, const double *const *others, struct findings *seen) {
  enum { INVERSE = DIAGONAL ? NODES : NODES * NODES };
  const struct numbers *numbers = plan->numbers;
  const int32_t *cell = batch->cell[0];
  const vec *stored = plan->data[0].stored + (size_t)batch->data * (CELL_STORED + INVERSE);
  const vec *inverse = stored + CELL_STORED;
  vec u[NODES], r[NODES], x[NODES], next[NODES];

  gather(u, y, cell);
  kernel_0(u, r, seen->total, stored, plan->data[0].scalars, numbers->changing);
  gather(x, plan->residual, cell);
  double *spent = plan->residual + (size_t)cell[0] * NODES;
  if (batch->count == LANES) {
    UNROLL for (int i = 0; i < NODES; i++) ((loose_vec *)spent)[i] = splat(0);
  } else {
    for (int i = 0; i < batch->count * NODES; i++) spent[i] = 0;
  }
  UNROLL for (int i = 0; i < NODES; i++) r[i] = (r[i] + x[i]) * numbers->factor;
#if DIAGONAL
  UNROLL for (int i = 0; i < NODES; i++) next[i] = inverse[i] * r[i];
#else
  for (int i = 0; i < NODES; i++) {
    next[i] = splat(0);
    UNROLL for (int j = 0; j < NODES; j++) next[i] += inverse[i * NODES + j] * r[j];
  }
#endif
  for (int k = 0; k < OTHERS && others[k]; k++) {
    gather(x, others[k], cell);
    UNROLL for (int i = 0; i < NODES; i++) next[i] += numbers->weight[k] * (x[i] - u[i]);
  }
  UNROLL for (int i = 0; i < NODES; i++) x[i] = next[i] += numbers->keep * u[i];
  scatter(out, next, cell, 0);

  to_bernstein(x);
  vec low = x[0], high = x[0];
  UNROLL for (int i = 1; i < NODES; i++) low = v_min(low, x[i]), high = v_max(high, x[i]);
  if (batch->count < LANES) {
    EACH_LANE if (l >= batch->count) low[l] = INFINITY, high[l] = -INFINITY;
  }
  seen->low = v_min(seen->low, low);
  seen->high = v_max(seen->high, high);
  seen->broken += x[NODES / 2] * 0; /* every node has a part in the middle coefficient */
  const mask outside = (low < numbers->low) | (high > numbers->high);
  int64_t any = 0;
  EACH_LANE any |= outside[l];
  if (any) EACH_LANE {
    plan->suspects[seen->suspects] = cell[l];
    seen->suspects -= outside[l];
  }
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
    for (int k = 0; k < 2 + ACCOUNTS; k++) found[k] = k < 2 ? -INFINITY : 0;
  }

  for (const struct batch *batch = plan->batches + first; batch < plan->batches + last; batch++) {
    vec u[2 * NODES], r[2 * NODES];
    switch (batch->kernel) {
    case 0:
      finish_cells(plan, batch, out, y, others, &seen);
      break;
#define VISIT(k, sides, size, account)                                                         \
    case k:                                                                                    \
      for (int s = 0; s < sides; s++)                                                          \
        gather_side(u + s * NODES, y, batch->cell[s], plan->order[batch->frame[s]]);           \
      kernel_##k(u, r, seen.total + account, plan->data[k].stored + (size_t)batch->data * size, \
                 plan->data[k].scalars, plan->numbers->changing);                              \
      for (int s = 0; s < sides; s++)                                                          \
        scatter_side(plan->residual, r + s * NODES, batch->cell[s], plan->order[batch->frame[s]]); \
      break;
      FACE_KERNELS(VISIT)
    }
  }

  for (int l = 0; l < LANES; l++) {
    found[0] = fmax(found[0], -seen.low[l]);
    found[1] = seen.broken[l] == 0 ? fmax(found[1], seen.high[l]) : INFINITY;
    for (int k = 0; k < ACCOUNTS; k++) found[2 + k] += seen.total[k][l];
  }
  return seen.suspects;
}
