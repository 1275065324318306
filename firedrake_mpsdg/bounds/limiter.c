/* The weighted scaling limiter, as a par_loop kernel on one cell.
 *
 * u holds the values at the Gauss points. The tables that points.py puts before this file say where
 * the bounds must hold: POINTS fixed points, and the point at gamma on LINES lines along each axis;
 * or, with DEPTH above zero, the whole cell.
 */

#if DEPTH
/* The least Bernstein coefficient after each axis has been halved depth[axis] more times, or `best`
 * if that is less. It is a lower bound for the polynomial that tightens fourfold with each halving.
 * Pruning only skips boxes that cannot change the result, so the order of the search is of no
 * account. */
static double lowest(const double *b, const int *depth, double best, double slack) {
  double least = b[0], sharpest = -1;
  int axis = -1, step = 0;
  for (int i = 0; i < NODES; i++) {
    int final = 1;
    for (int a = 0, stride = 1; a < DIM; a++, stride *= 3) {
      if (i / stride % 3 != 1 || !depth[a]) continue;
      const double bend = b[i - stride] - 2 * b[i] + b[i + stride];
      if (bend > sharpest || axis < 0) sharpest = bend, axis = a, step = stride;
      final = 0;
    }
    least = b[i] < least ? b[i] : least;
    if (final && b[i] < best) best = b[i];
  }
  if (least >= best - slack) return best;
  double halves[2][NODES];
  int rest[DIM];
  for (int a = 0; a < DIM; a++) rest[a] = depth[a] - (a == axis);
  for (int i = 0; i < NODES; i++) {
    if (i / step % 3 != 1) continue;
    halves[0][i - step] = b[i - step];
    halves[0][i] = (b[i - step] + b[i]) / 2;
    halves[1][i] = (b[i] + b[i + step]) / 2;
    halves[1][i + step] = b[i + step];
    halves[0][i + step] = halves[1][i - step] = (halves[0][i] + halves[1][i]) / 2;
  }
  return lowest(halves[1], rest, lowest(halves[0], rest, best, slack), slack);
}
#endif

/* Widen [*low, *high] to hold the polynomial with nodal values d wherever the bounds must hold. */
static inline void widen(const double *d, const double *gamma, double *low, double *high) {
  double value[POINTS] = {0}, least = *low, most = *high;
  for (int i = 0; i < NODES; i++) {
    _Pragma("omp simd") for (int p = 0; p < POINTS; p++) value[p] += at_point[i][p] * d[i];
  }
#if DEPTH
  double size = 0, turned[NODES];
  int depth[DIM];
  for (int i = 0; i < NODES; i++) turned[i] = -value[i], size = fmax(size, fabs(value[i]));
  for (int a = 0; a < DIM; a++) depth[a] = DEPTH;
  least = lowest(value, depth, least, 1e-15 * size);
  most = -lowest(turned, depth, -most, 1e-15 * size);
#else
  _Pragma("omp simd reduction(min:least) reduction(max:most)") for (int p = 0; p < POINTS; p++) {
    least = value[p] < least ? value[p] : least;
    most = value[p] > most ? value[p] : most;
  }
#endif
#if LINES
  for (int a = 0; a < DIM; a++) {
    double series[3][LINES] = {{0}};
    for (int k = 0; k < 3; k++)
      for (int i = 0; i < NODES; i++)
        for (int p = 0; p < LINES; p++) series[k][p] += along_line[a][k][i][p] * d[i];
    for (int p = 0; p < LINES; p++) {
      const double inner = series[0][p] + gamma[a] * (series[1][p] + gamma[a] * series[2][p]);
      least = inner < least ? inner : least;
      most = inner > most ? inner : most;
    }
  }
#endif
  *low = least, *high = most;
}

enum { LOW, HIGH, ROUNDING, NEGLIGIBLE }; /* settings */
enum { SCALED, OFFENDERS, DUST };         /* tally */

/* Add the mass *excess to the cell, and scale u about its weighted mean into the bounds:
 *
 *   u <- mean + theta (u - mean),  theta = min(1, (mean - low) / (mean - min u), ...).
 *
 * A mean beyond a bound is put on it, and the mass that this leaves over goes back into *excess for
 * the repair. What only rounding leaves over is added up as dust, so that none of it is lost. */
static void limit(double *restrict u, const double *restrict weight, const double *restrict gamma,
                  double *restrict excess, double *restrict count, const double *restrict settings,
                  double *restrict tally) {
  const double low = settings[LOW], high = settings[HIGH], base = u[NODES / 2];
  double d[NODES], capacity = 0, moment = 0, theta = 0, beyond = 0;
  for (int i = 0; i < NODES; i++) capacity += weight[i], moment += weight[i] * (u[i] - base);
  const double share = 1 / capacity, offset = moment * share;
  for (int i = 0; i < NODES; i++) d[i] = (u[i] - base) - offset;
  double mean = base + (offset + *excess * share);
  const int inside = low < mean && mean < high;
  if (inside) {
    const double below = low - mean, above = high - mean;
    double least = below, most = above;
    widen(d, gamma, &least, &most);
    theta = 1;
    if (least < below) theta = below / least, beyond = below - least;
    if (most > above && above < theta * most) theta = above / most, beyond = most - above;
    if (theta == 1 && *excess == 0) return;
    /* A hair inside, so that evaluating the result cannot round it back out. */
    if (theta < 1) theta *= 1 - 8e-15;
  } else {
    mean = mean <= low ? low : high;
    for (int i = 0; i < NODES; i++) beyond = fabs(d[i]) > beyond ? fabs(d[i]) : beyond;
  }
  double left = *excess;
  for (int i = 0; i < NODES; i++) {
    double value = mean + theta * d[i];
    if (HOLDS_NODES) value = value < low ? low : value > high ? high : value;
    left -= weight[i] * (value - u[i]);
    u[i] = value;
  }
  const int offends =
      !inside && (fabs(left) > settings[ROUNDING] * capacity || fabs(left) > settings[NEGLIGIBLE]);
  *excess = offends ? left : 0;
  *count += beyond > settings[ROUNDING];
  tally[SCALED] += beyond > settings[ROUNDING];
  tally[OFFENDERS] += offends;
  tally[DUST] += offends ? 0 : left;
}

/* found holds minus the least value, the greatest value, the integral of M u and that of M |u|,
 * and what rounding has taken from the first integral. */
static void survey(const double *restrict u, const double *restrict weight,
                   const double *restrict gamma, double *restrict found) {
  const double base = u[NODES / 2];
  double d[NODES], mass = 0, size = 0, least = -found[0] - base, most = found[1] - base;
  const double below = least, above = most;
  for (int i = 0; i < NODES; i++) d[i] = u[i] - base, mass += weight[i] * u[i];
  for (int i = 0; i < NODES; i++) size += fabs(weight[i] * u[i]);
  widen(d, gamma, &least, &most);
  if (least < below) found[0] = -(base + least);
  if (most > above) found[1] = base + most;
  const double term = mass - found[4], sum = found[2] + term;
  found[4] = (sum - found[2]) - term;
  found[2] = sum;
  found[3] += size;
}
