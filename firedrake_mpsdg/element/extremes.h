/* The range of a polynomial over the PROBES points, or with LEVELS above zero over the whole cell.
 * limiter.py declares the `factors` of the cell. */

#if LEVELS
/* The least Bernstein coefficient after the factors have been halved in turn, from `level` up to
 * LEVELS, or `best` if that is less. It is a lower bound for the polynomial. Pruning only skips
 * parts that cannot change the result, so the order of the search is of no account. */
static double lowest(const double *b, int level, double best, double slack) {
  double least = b[0];
  for (int i = 1; i < NODES; i++) least = b[i] < least ? b[i] : least;
  if (least >= best - slack) return best;
  if (level == LEVELS) return least;
  const int size = factors[level % FACTORS].size, inner = factors[level % FACTORS].inner;
  const double *table = factors[level % FACTORS].tables;
  for (int k = 0; k < factors[level % FACTORS].children; k++, table += size * size) {
    double child[NODES];
    for (int i = 0; i < NODES; i++) {
      const int row = i / inner % size;
      const double *line = b + i - row * inner;
      double change = 0;
      for (int c = 1; c < size; c++) change += table[row * size + c] * (line[c * inner] - line[0]);
      child[i] = line[0] + change;
    }
    best = lowest(child, level + 1, best, slack);
  }
  return best;
}
#endif

/* Widen [*low, *high] to hold the polynomial with nodal values d. */
static void widen(const vec *d, const vec *gamma, vec *low, vec *high) {
  const vec base = d[NODES / 2];
  vec change[NODES], probes[PROBES];
  for (int i = 0; i < NODES; i++) change[i] = d[i] - base;
  to_probes(change, probes);
  vec least = probes[0], most = probes[0];
  for (int p = 1; p < PROBES; p++) least = v_min(least, probes[p]), most = v_max(most, probes[p]);
  *low = v_min(*low, base + least), *high = v_max(*high, base + most);
#if LEVELS
  /* The values at the probes let the search prune from the start. */
  for (int i = 0; i < NODES; i++) change[i] = d[i];
  to_bernstein(change);
  for (int l = 0; l < LANES; l++) {
    double own[NODES], turned[NODES], size = 0;
    for (int i = 0; i < NODES; i++) own[i] = change[i][l], turned[i] = -own[i], size += fabs(own[i]);
    (*low)[l] = lowest(own, 0, (*low)[l], 1e-15 * size / NODES);
    (*high)[l] = -lowest(turned, 0, -(*high)[l], 1e-15 * size / NODES);
  }
#endif
}
