/* The law b(u) and its inverse, at the nodes of a packet of cells, one cell to a lane.
 *
 * law.py generates `formula`, which gives b and its slope. It is used from `low` to `high` alone.
 * Beyond them b goes on straight, so every value of b has one u. */

struct numbers {
  double low, high;
  double inset;       /* the slope beyond an end is the formula's this far inside it... */
  double least_slope; /* ...but at least this, which also stands in for one that is not finite */
  double negligible;  /* a difference in b that is of no account */
  double time;
};

struct law {
  const struct numbers *numbers;
  const double *scalars;
  const double *placed[PLACED + 1]; /* the parts of the formula that vary from node to node */
};

struct packet {
  const struct law *law;
  int count;
  size_t number[LANES];
  vec low, high, time, placed[NODES][PLACED + 1];
};

/* Newton's method alone gets so many tries. From the last stage's u, it mostly needs three. */
#define PLAIN_TRIES 6
/* A step below this part of the last shows that the slope has changed evenly. */
#define CONVERGING 1e-3
#define EACH(i) for (int i = 0; i < NODES; i++)

static void fetch(const struct packet *p, vec *nodes, const double *field) {
  const double *from[LANES];
  EACH_LANE from[l] = field + p->number[l] * NODES;
  gather(nodes, from);
}

/* It spoils `nodes`. */
static void store(const struct packet *p, double *field, vec *nodes) {
  double *to[LANES];
  EACH_LANE to[l] = field + p->number[l] * NODES;
  put(to, nodes, p->count);
}

/* The cells from `first` on in a list of `count`, or with no list those numbers themselves.
 * Spare lanes repeat the last cell. */
static void load(struct packet *p, const struct law *law, const int32_t *list, int first, int count) {
  p->law = law;
  p->count = count - first < LANES ? count - first : LANES;
  EACH_LANE {
    const int place = first + (l < p->count ? l : p->count - 1);
    p->number[l] = list ? list[place] : place;
  }
  p->low = splat(law->numbers->low);
  p->high = splat(law->numbers->high);
  p->time = splat(law->numbers->time);
  for (int k = 0; k < PLACED; k++) {
    vec nodes[NODES];
    fetch(p, nodes, law->placed[k]);
    EACH(i) p->placed[i][k] = nodes[i];
  }
}

/* One copy of the formula, so that the same u always gives the same b to the last place. */
static __attribute__((noinline)) vec within(const struct packet *p, int i, vec u, vec *slope) {
  return formula(u, p->placed[i], p->law->scalars, p->time, slope);
}

static vec slope_beyond(const struct packet *p, int i, mask below) {
  const struct numbers *numbers = p->law->numbers;
  const vec least = splat(numbers->least_slope);
  vec slope;
  within(p, i, blend(below, p->low + numbers->inset, p->high - numbers->inset), &slope);
  return blend((slope > least) & (slope < INFINITY), slope, least);
}

/* b at node i for any finite u. */
static vec stored(const struct packet *p, int i, vec u, vec *slope) {
  const vec inside = clip(u, p->low, p->high), b = within(p, i, inside, slope);
  const mask beyond = u != inside;
  if (!any(beyond)) return b;
  const vec straight = slope_beyond(p, i, u < inside);
  *slope = blend(beyond, straight, *slope);
  return blend(beyond, b + straight * (u - inside), b);
}

INLINE vec tolerance(const struct packet *p, vec b) {
  return ROUNDING * v_fabs(b) + p->law->numbers->negligible;
}

/* The u that gives b at node i, in the `active` lanes, from any guess between the ends. */
static __attribute__((noinline)) vec invert_surely(const struct packet *p, int i, vec b, vec u, mask active) {
  vec slope;
  const vec under = b - within(p, i, p->low, &slope), over = b - within(p, i, p->high, &slope);
  const mask below = under <= 0, beyond = active & (below | (over >= 0));
  struct search s = search_from(u, p->low, p->high, active & ~beyond & (b == b));
  for (int k = 0; k < MOST_TRIES && any(s.active); k++) {
    const vec residual = b - within(p, i, s.x, &slope);
    search_on(&s, residual, slope, tolerance(p, b));
  }
  if (!any(beyond)) return s.x;
  const vec past = blend(below, under, over) / slope_beyond(p, i, below);
  return blend(beyond, blend(below, p->low, p->high) + past, s.x);
}

/* Turn the guess u into the inverse of b. A guess that is right to rounding stays as it is.
 *
 * If the guess came by a step from a known slope, `last_step` holds its size, and otherwise zero.
 * `last_slope` holds that slope, and ends as the one near the result. */
INLINE void invert(const struct packet *p, const vec *b, vec *u, vec *last_step, vec *last_slope) {
  mask open[NODES];
  EACH(i) u[i] = clip(u[i], p->low, p->high), open[i] = ~(mask){0};
  for (int k = 0; k < PLAIN_TRIES; k++) {
    mask moving = {0};
    EACH(i) {
      vec slope;
      const vec residual = b[i] - formula(u[i], p->placed[i], p->law->scalars, p->time, &slope);
      const vec step = residual / slope, next = clip(u[i] + step, p->low, p->high);
      const mask steps = open[i] & ~is_root(u[i], residual, slope, tolerance(p, b[i]));
      const mask was_open = open[i];
      open[i] = steps;
      if (SMOOTH) {
        /* The change in slope shows what this step will leave, which saves looking. */
        const vec leaves = v_fabs((slope - last_slope[i]) * step * step);
        const mask converges = (v_fabs(step) < CONVERGING * last_step[i]) & (step != 0) & (next == u[i] + step);
        open[i] &= ~(converges & (leaves < tolerance(p, b[i]) * last_step[i]));
      }
      last_step[i] = v_fabs(next - u[i]);
      last_slope[i] = blend(was_open, slope, last_slope[i]);
      moving |= open[i] & (next != u[i]);
      u[i] = blend(steps, next, u[i]);
    }
    if (!any(moving)) break;
  }
  EACH(i) if (any(open[i])) u[i] = invert_surely(p, i, b[i], u[i], open[i]);
}

void evaluate(const struct law *law, int count, const double *u, double *b, double *slopes) {
  for (int first = 0; first < count; first += LANES) {
    struct packet p;
    vec values[NODES], slope[NODES];
    load(&p, law, NULL, first, count);
    fetch(&p, values, u);
    EACH(i) values[i] = stored(&p, i, values[i], slope + i);
    store(&p, b, values);
    store(&p, slopes, slope);
  }
}

void solve(const struct law *law, int count, const double *b, const double *guess, double *u) {
  for (int first = 0; first < count; first += LANES) {
    struct packet p;
    vec values[NODES], solution[NODES], steps[NODES] = {0}, slopes[NODES] = {0};
    load(&p, law, NULL, first, count);
    fetch(&p, values, b);
    fetch(&p, solution, guess);
    invert(&p, values, solution, steps, slopes);
    store(&p, u, solution);
  }
}
