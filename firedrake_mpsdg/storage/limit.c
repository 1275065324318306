/* What comes before and after the limiter, which acts on u: its weights, and the mass of b. */

struct limit {
  const double *weights, *kept, *shares; /* as in bounds/limiter.c */
  size_t accounts;
  double *metric, *kept_metric; /* the limiter's own `weights` and `kept` */
  double *ignored;              /* its `excess` */
  double *before;               /* u as it was */
  const struct settings { double low, high, negligible, lenient; } *settings;
  struct tally { double offenders, set_aside, inflows[]; } *tally;
};

/* In the limiter's weights, a node has at least this part of the cell's largest capacity. */
#define LEAST_CAPACITY 1e-6
/* A cell that varies by less than this part of the range of u has one capacity at all nodes. */
#define FLAT 1e-7
/* The same if it varies by less than this part of u, where a secant would be mostly rounding. */
#define UNRESOLVED 1e-12
/* The level of a cell only serves as a weight, so this part of its variation is near enough. */
#define NEAR_ENOUGH 1e-3
/* A node within this part of that variation from the level takes the tangent for its secant. */
#define ON_LEVEL 1e-6
/* An excess below this part of the cell's mass is rounding, as in bounds/cell_limiter.py. */
#define REAL 1e-14

/* The mass to be gained, and its slope in s, if u were start + s way. It leaves that b in `to`. */
static vec gain(const struct packet *p, const vec *kept, const vec *b, const vec *start,
                const vec *way, vec s, vec *to, vec *slopes, vec *slope) {
  vec total = splat(0);
  *slope = splat(0);
  EACH(i) {
    to[i] = stored(p, i, start[i] + s * way[i], slopes + i);
    total += kept[i] * (to[i] - b[i]);
    *slope += blend(way[i] != 0, kept[i] * slopes[i] * way[i], splat(0));
  }
  return total;
}

/* The secant capacities between each node's u and the level, which is the constant u that stores
 * the cell's mass. With them as weights the mean of u is that level, so it is within the bounds
 * exactly if the mass has room, and scaling towards it keeps the mass to first order. */
static void capacities(const struct packet *p, const vec *kept, const vec *b, const vec *u,
                       vec least, vec most, mask varies, vec *capacity) {
  vec start[NODES], way[NODES], level[NODES], slope, lightest = b[0], heaviest = b[0];
  vec volume = splat(0), moment = splat(0), near = splat(0);
  EACH(i) {
    start[i] = least;
    way[i] = most - least;
    lightest = v_min(lightest, b[i]);
    heaviest = v_max(heaviest, b[i]);
    volume += v_fabs(kept[i]);
    moment += v_fabs(kept[i]) * (u[i] - least);
    near += v_fabs(kept[i]) * tolerance(p, b[i]);
  }
  near += NEAR_ENOUGH / NODES * volume * (heaviest - lightest);
  struct search s = search_from(blend(varies, moment / (volume * way[0]), splat(0)), splat(0), splat(1), varies);
  for (int k = 0; k < MOST_TRIES; k++) {
    const vec gained = gain(p, kept, b, start, way, s.x, level, capacity, &slope);
    if (!search_on(&s, -gained, slope, near)) break;
  }
  vec largest = splat(0);
  EACH(i) {
    const vec distance = u[i] - (least + s.x * way[i]), secant = (b[i] - level[i]) / distance;
    capacity[i] = blend((v_fabs(distance) > ON_LEVEL * way[i]) & (secant > 0), secant, capacity[i]);
    capacity[i] = blend(capacity[i] < INFINITY, capacity[i], splat(0));
    largest = v_max(largest, capacity[i]);
  }
  varies &= largest > 0;
  EACH(i) capacity[i] = blend(varies, v_max(capacity[i] / largest, splat(LEAST_CAPACITY)), splat(1));
}

/* Set the limiter's weights in the listed cells. */
void weigh(const struct law *law, int count, const int32_t *list, const struct limit *data,
           const double *state, double *solution) {
  const vec low = splat(data->settings->low), high = splat(data->settings->high);
  for (int first = 0; first < count; first += LANES) {
    struct packet p;
    vec b[NODES], u[NODES], kept[NODES], capacity[NODES], work[NODES];
    load(&p, law, list, first, count);
    fetch(&p, u, solution);
    fetch(&p, kept, data->kept);
    vec least = u[0], most = u[0];
    EACH(i) least = v_min(least, u[i]), most = v_max(most, u[i]), capacity[i] = splat(1);
    const vec spread = most - least;
    const mask varies = (spread > FLAT * (p.high - p.low)) & (spread > UNRESOLVED * v_fabs(most));
    if (any(varies)) {
      fetch(&p, b, state);
      capacities(&p, kept, b, u, least, most, varies, capacity);
    }
    /* Where b is nearly flat, a slight excess takes u so far out that it would flatten the cell. */
    const vec reach = clip(most, low, high) - clip(least, low, high);
    EACH(i) work[i] = clip(u[i], low - reach, high + reach);
    store(&p, solution, work);
    store(&p, data->before, u);
    /* Beside a wall a weight may be negative. The limiter divides by their sum, so it takes none. */
    EACH(i) work[i] = v_fabs(kept[i]) * capacity[i];
    store(&p, data->kept_metric, work);
    if (data->metric == data->kept_metric) continue;
    fetch(&p, work, data->weights);
    EACH(i) work[i] = v_fabs(work[i]) * capacity[i];
    store(&p, data->metric, work);
  }
}

/* Count the change in mass that the kept integral does not show as inflow through the walls. */
static void book(const struct packet *p, const struct limit *data, const vec *kept, const vec *b, const vec *to) {
  vec plain[NODES], passed = splat(0);
  fetch(p, plain, data->weights);
  EACH(i) passed += (plain[i] - kept[i]) * (to[i] - b[i]);
  for (int l = 0; l < p->count; l++)
    for (size_t k = 0; passed[l] && k < data->accounts; k++)
      data->tally->inflows[k] += data->shares[p->number[l] * data->accounts + k] * passed[l];
}

/* Move the bounded u straight towards a bound, which keeps it bounded, until the mass has gained
 * `excess`. With no bound on that side, shift it. Sets `to` to the new b, and returns the lanes in
 * which u has reached the bound. */
static mask regain(const struct packet *p, const struct settings *settings, const vec *kept,
                   const vec *b, vec excess, vec rounding, mask changes, vec *u, vec *to) {
  const vec zero = splat(0), one = splat(1), low = splat(settings->low), high = splat(settings->high);
  vec way[NODES], slopes[NODES], slope;
  EACH(i) way[i] = zero;
  vec missing = excess - gain(p, kept, b, u, way, zero, to, slopes, &slope);
  const vec sign = blend(missing > 0, one, -one), bound = blend(missing > 0, high, low);
  const mask moves = changes & (v_fabs(missing) > rounding), closed = v_fabs(bound) < INFINITY;
  if (!any(moves)) return (mask){0};
  vec shift = sign * blend(p->high > p->low, p->high - p->low, one);
  slope = zero;
  EACH(i) way[i] = blend(closed, bound - u[i], shift), slope += kept[i] * slopes[i] * way[i];
  const vec guess = missing / slope, first = blend(moves & (guess > 0) & (guess < 1), guess, zero);
  /* Mostly the move is so small that the tangent finds it. */
  missing = excess - gain(p, kept, b, u, way, first, to, slopes, &slope);
  if (!any(moves & ~(v_fabs(missing) <= rounding))) {
    EACH(i) u[i] = clip(u[i] + first * way[i], low, high);
    return (mask){0};
  }
  mask full = moves;
  for (int k = 0; k < MOST_TRIES && (!k || any(full & ~closed)); k++) {
    if (k) shift = blend(full, WIDE * shift, shift);
    vec end[NODES], none[NODES];
    EACH(i) way[i] = blend(closed, bound - u[i], shift), end[i] = blend(closed, bound, u[i] + shift), none[i] = zero;
    full = moves & (sign * (excess - gain(p, kept, b, end, none, zero, to, slopes, &slope)) >= 0);
  }
  EACH(i) u[i] = blend(full & closed, bound, u[i]), way[i] = blend(moves & ~full, way[i], zero);
  struct search s = search_from(first, zero, one, moves & ~full);
  for (int k = 0; k < MOST_TRIES; k++) {
    missing = excess - gain(p, kept, b, u, way, s.x, to, slopes, &slope);
    /* No s does better than the last place of u allows. */
    vec coarse = zero;
    EACH(i) coarse += blend(slopes[i] < INFINITY, v_fabs(kept[i] * slopes[i] * u[i]), zero);
    if (!search_on(&s, sign * missing, sign * slope, rounding + ROUNDING * coarse)) break;
  }
  /* What that leaves goes to b alone, at the nodes whose u it would move least. */
  vec capacity = zero;
  EACH(i) {
    u[i] = clip(u[i] + s.x * way[i], low, high);
    slopes[i] = blend((slopes[i] < INFINITY) & (kept[i] > 0), slopes[i], zero);
    capacity += kept[i] * slopes[i];
  }
  const vec rise = blend(moves & ~full & (capacity > 0) & (v_fabs(missing) > rounding), missing / capacity, zero);
  EACH(i) to[i] += rise * slopes[i];
  return full;
}

/* Give the listed cells, whose u has been limited, their mass again and their `excess` too.
 * What they have no room for goes back into `excess`; what only rounding leaves is set aside. */
void restore(const struct law *law, int count, const int32_t *list, const struct limit *data,
             double *state, double *solution, double *excesses) {
  const struct settings *settings = data->settings;
  for (int first = 0; first < count; first += LANES) {
    struct packet p;
    vec b[NODES], u[NODES], kept[NODES], to[NODES], excess, size = splat(0);
    load(&p, law, list, first, count);
    fetch(&p, u, solution);
    fetch(&p, to, data->before);
    EACH_LANE excess[l] = excesses[p.number[l]], data->ignored[p.number[l]] = 0;
    mask changes = excess != 0;
    EACH(i) changes |= u[i] != to[i];
    changes &= LANE_NUMBERS < p.count;
    if (!any(changes)) continue;
    fetch(&p, b, state);
    fetch(&p, kept, data->kept);
    EACH(i) size += v_fabs(kept[i]) * tolerance(&p, b[i]);
    const mask full = regain(&p, settings, kept, b, excess, size, changes, u, to);
    /* A lenient stage leaves such a cell its b, with u on the bound. */
    if (settings->lenient) changes &= ~full | (excess != 0);
    vec left = excess;
    EACH(i) to[i] = blend(changes, to[i], b[i]), left -= kept[i] * (to[i] - b[i]);
    if (data->kept != data->weights) book(&p, data, kept, b, to);
    store(&p, state, to);
    store(&p, solution, u);
    const mask offends = full & (v_fabs(left) > v_min(REAL / ROUNDING * size, splat(settings->negligible)));
    for (int l = 0; l < p.count; l++) {
      excesses[p.number[l]] = offends[l] ? left[l] : 0;
      data->tally->offenders -= offends[l];
      data->tally->set_aside += offends[l] ? 0 : left[l];
    }
  }
}
