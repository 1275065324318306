/* The range of a polynomial over the points where the bounds must hold.
 *
 * limiter.py declares GRIDS tensor grids, by their coordinates along each axis in units in which
 * the nodes are at -1, 0 and 1. With DEPTH above zero, the whole cell counts instead.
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

/* Widen [*low, *high] to hold the polynomial with nodal values d. */
INLINE void widen(const vec *d, const vec *gamma, vec *low, vec *high) {
  vec b[NODES];
  EACH_NODE b[i] = d[i];
  to_bernstein(b);
  for (int l = 0; l < LANES; l++) {
    double own[NODES], turned[NODES], size = 0;
    int depth[DIM];
    for (int i = 0; i < NODES; i++) own[i] = b[i][l], turned[i] = -own[i], size += fabs(own[i]);
    for (int a = 0; a < DIM; a++) depth[a] = DEPTH;
    (*low)[l] = lowest(own, depth, (*low)[l], 1e-15 * size / NODES);
    (*high)[l] = -lowest(turned, depth, -(*high)[l], 1e-15 * size / NODES);
  }
}

#else

/* Evaluate along one axis of grid g: from values [node][inner] to [point][inner]. */
INLINE void along(int g, int axis, int inner, const vec *from, const vec *gamma, vec *to) {
  UNROLL for (int i = 0; i < inner; i++) {
    const vec left = from[i], middle = from[inner + i], right = from[2 * inner + i];
    const vec slope = right - left, bend = (left - middle) + (right - middle);
    UNROLL for (int p = 0; p < grid_size[g][axis]; p++) {
      const double s = grid[g][axis][p];
      const vec t = gamma[axis] * 1.2909944487358056;
      to[p * inner + i] = s == GAMMA ? middle + t / 2 * (slope + t * bend)
                          : s == 0   ? middle
                          : s == 1   ? right
                          : s == -1  ? left
                                     : middle + s / 2 * slope + s * s / 2 * bend;
    }
  }
}

/* Widen [*low, *high] to hold the polynomial with nodal values d. */
INLINE void widen(const vec *d, const vec *gamma, vec *low, vec *high) {
  UNROLL for (int g = 0; g < GRIDS; g++) {
    vec planes[LONGEST * NODES / 3], lines[LONGEST * 3], points[LONGEST];
    if (DIM == 3) along(g, 0, 9, d, gamma, planes);
    for (int i = 0; i < (DIM == 3 ? grid_size[g][0] : 1); i++) {
      const vec *plane = DIM == 3 ? planes + 9 * i : d;
      if (DIM > 1) along(g, DIM - 2, 3, plane, gamma, lines);
      UNROLL for (int j = 0; j < (DIM > 1 ? grid_size[g][DIM - 2] : 1); j++) {
        along(g, DIM - 1, 1, DIM > 1 ? lines + 3 * j : d, gamma, points);
        vec least = points[0], most = points[0];
        UNROLL for (int k = 1; k < grid_size[g][DIM - 1]; k++)
          least = v_min(least, points[k]), most = v_max(most, points[k]);
        *low = v_min(*low, least), *high = v_max(*high, most);
      }
    }
  }
}
#endif
