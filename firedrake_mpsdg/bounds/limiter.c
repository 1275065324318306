/* The weighted scaling limiter, as a par_loop kernel on a packet of cells, one cell to a lane. */

struct limiter {
  const double *weights; /* for each cell: the integral of M times each basis function */
  const double *kept;    /* the same for the integral that is kept; see wall_weights.py */
  const double *shares;  /* for each cell: the part of its change in mass that each wall takes */
  size_t accounts;
  const double *gamma;
  double *excess, *counts;
  const struct settings { double low, high, rounding, negligible, slight; } *settings;
  struct tally { double scaled, offenders, set_aside, inflows[]; } *tally;
};

struct cells {
  int count;
  size_t number[LANES];
  double *at[LANES];
  vec u[NODES], weight[NODES], gamma[DIM];
};

/* Spare lanes repeat the last cell. */
INLINE void load(struct cells *c, const int32_t *number, const int32_t *end, double *state,
                 const double *weight, const struct limiter *data) {
  const double *weights[LANES];
  c->count = end - number < LANES ? end - number : LANES;
  EACH_LANE {
    c->number[l] = number[l < c->count ? l : c->count - 1];
    c->at[l] = state + c->number[l] * NODES, weights[l] = weight + c->number[l] * NODES;
    UNROLL for (int a = 0; a < DIM; a++) c->gamma[a][l] = CENTRED ? 0 : data->gamma[c->number[l] * DIM + a];
  }
  if (end - number >= 3 * LANES) EACH_LANE UNROLL for (int i = 0; i < NODES; i += 8) {
    const size_t later = (size_t)number[2 * LANES + l] * NODES + i;
    __builtin_prefetch(state + later), __builtin_prefetch(weight + later);
  }
  gather(c->u, (const double *const *)c->at);
  gather(c->weight, weights);
}

INLINE double sum(vec values, mask chosen) {
  double total = 0;
  values = blend(chosen, values, splat(0));
  EACH_LANE total += values[l];
  return total;
}

/* The cells' plain weights, which differ from the kept ones beside some walls. */
INLINE const vec *plain_weights(const struct cells *c, const struct limiter *data, vec *room) {
  if (data->kept == data->weights) return c->weight;
  const double *from[LANES];
  EACH_LANE from[l] = data->weights + c->number[l] * NODES;
  gather(room, from);
  return room;
}

/* Count the change in mass that the kept integral does not show as inflow through the walls. */
INLINE void book(const struct cells *c, const struct limiter *data, const vec *plain, const vec *to) {
  vec passed = splat(0);
  EACH_NODE passed += (plain[i] - c->weight[i]) * (to[i] - c->u[i]);
  for (int l = 0; l < c->count; l++) {
    const double *shares = data->shares + c->number[l] * data->accounts;
    for (size_t k = 0; passed[l] && k < data->accounts; k++)
      data->tally->inflows[k] += shares[k] * passed[l];
  }
}

/* Add the mass `excess` to each cell. With NEAREST_STEPS, move u towards the nearest bounded
 * polynomial. Then scale it about its weighted mean into the bounds:
 *
 *   u <- mean + theta (u - mean),  theta = min(1, (mean - low) / (mean - min u), ...).
 *
 * A mean beyond a bound is put on it, and the mass that this leaves over goes back into `excess`
 * for the repair. What only rounding leaves over is set aside and added up, so none of it is lost. */
INLINE void limit_lanes(struct cells *c, const struct limiter *data) {
  const struct settings *settings = data->settings;
  const vec low = splat(settings->low), high = splat(settings->high), base = c->u[NODES / 2];
  const vec zero = splat(0), one = splat(1);
  vec d[NODES], excess, capacity = zero, moment = zero;
  EACH_LANE excess[l] = data->excess[c->number[l]];
  EACH_NODE d[i] = c->u[i] - base, capacity += c->weight[i], moment += c->weight[i] * d[i];
  const vec share = 1 / capacity, offset = moment * share;
  EACH_NODE d[i] -= offset;
  vec mean = base + (offset + excess * share);
  const mask inside = (low < mean) & (mean < high);
  mean = v_min(v_max(mean, low), high);

  const vec below = low - mean, above = high - mean;
  vec least = below, most = above;
  widen(d, c->gamma, &least, &most);
  const mask under = least < below, over = most > above;
  const mask changes = (LANE_NUMBERS < c->count) & (under | over | ~inside | (excess != 0));
  if (!any(changes)) return;
  vec room[NODES];
  const vec *plain = plain_weights(c, data, room);
  /* On a side with no bound, the difference would be one of infinities. */
  const vec worst = v_max(blend(under, below - least, zero), blend(over, most - above, zero));
  const mask far = inside & (worst > settings->slight);
  if (NEAREST_STEPS && any(far)) {
    move_nearer(d, plain, c->weight, below, above, worst, far);
    least = below, most = above;
    widen(d, c->gamma, &least, &most);
  }
  vec theta = v_min(blend(least < below, below / least, one), blend(most > above, above / most, one));
  /* Just inside, so that evaluating the result cannot round it back out. */
  theta = blend(inside, blend(under | over, theta * (1 - 8e-15), one), zero);

  vec left = excess;
  EACH_NODE {
    vec value = mean + theta * d[i];
    if (HOLDS_NODES) value = v_min(v_max(value, low), high);
    d[i] = blend(changes, value, c->u[i]);
    left -= c->weight[i] * (d[i] - c->u[i]);
  }
  if (plain != c->weight) book(c, data, plain, d);
  put(c->at, d, c->count);

  const vec real = v_min(settings->rounding * capacity, splat(settings->negligible));
  const mask offends = changes & (((mean == low) & (left < -real)) | ((mean == high) & (left > real)));
  const mask scaled = changes & (worst > settings->rounding);
  data->tally->set_aside += sum(left, changes & ~offends);
  if (any(scaled)) {
    data->tally->scaled += sum(one, scaled);
    EACH_LANE data->counts[c->number[l]] -= scaled[l];
  }
  if (any(offends | (excess != 0))) {
    data->tally->offenders += sum(one, offends);
    for (int l = 0; l < c->count; l++) data->excess[c->number[l]] = offends[l] ? left[l] : 0;
  }
}

static void limit(const int32_t *packet, const void *end, void *state, const void *data) {
  for (const int32_t *at = packet; at < packet + PACKET && at < (int32_t *)end; at += LANES) {
    struct cells cells;
    load(&cells, at, end, state, ((const struct limiter *)data)->kept, data);
    limit_lanes(&cells, data);
  }
}

/* For each lane, `found` holds the least value, the greatest, the integral of M u, what rounding
 * has added to that, and the integral of M |u|. */
static void survey(const int32_t *packet, const void *end, void *state, const void *data, void *found) {
  for (const int32_t *at = packet; at < packet + PACKET && at < (int32_t *)end; at += LANES) {
    struct cells c;
    load(&c, at, end, state, ((const struct limiter *)data)->weights, data);
    vec mass = splat(0), size = splat(0);
    EACH_NODE mass += c.weight[i] * c.u[i], size += v_fabs(c.weight[i] * c.u[i]);
#define FOUND(k) AT((double *)found + k * PACKET)
    vec least = FOUND(0), most = FOUND(1);
    widen(c.u, c.gamma, &least, &most);
    FOUND(0) = least, FOUND(1) = most;
    const mask live = LANE_NUMBERS < c.count;
    const vec term = blend(live, mass, splat(0)) - FOUND(3), total = FOUND(2) + term;
    FOUND(3) = (total - FOUND(2)) - term;
    FOUND(2) = total;
    FOUND(4) += blend(live, size, splat(0));
  }
}
