/* What follows the operator in a stage: the combination in b, its u, and the screen of that. */

struct stage {
  double keep, screen_low, screen_high, weights[OTHERS];
  double extent[2]; /* as in operators/base.py */
};

/* Turn u, which belongs to y, into the inverse of b. The slope that the last stage met takes it
 * most of the way, and so spares one evaluation of the formula. */
INLINE void follow(const struct packet *p, const vec *b, const double *y, double *known, vec *u) {
  vec steps[NODES], slopes[NODES];
  fetch(p, steps, y);
  mask moved = {TIMED};
  EACH_NODE moved |= b[i] != steps[i];
  /* Ahead of a front, b stays as it was to the last place. */
  if (!any(moved)) return;
  fetch(p, slopes, known);
  EACH_NODE {
    const vec step = (b[i] - steps[i]) / slopes[i];
    const mask usable = (v_fabs(step) < p->high - p->low) & (splat(TIMED) == 0);
    u[i] += blend(usable, step, splat(0));
    steps[i] = blend(usable, v_fabs(step), splat(0));
  }
  invert(p, b, u, steps, slopes);
  EACH_NODE slopes[i] = blend(v_fabs(slopes[i]) < INFINITY, slopes[i], splat(0));
  store(p, known, slopes);
}

/* Add keep y + sum of a (x - y) to the change that `out` holds. If `u` is given, solve for it from
 * `guess`, list the suspects and return their number. */
int finish(const struct law *law, int count, struct stage *stage, int32_t *suspects, double *out,
           const double *y, const double *guess, double *u, double *slopes,
           const double *first_other, const double *second_other, const double *third_other) {
  const double *others[OTHERS] = {first_other, second_other, third_other};
  vec least = splat(INFINITY), most = -least, spoilt = splat(0);
  int found = 0;
  for (int first = 0; first < count; first += LANES) {
    const size_t start = (size_t)first * NODES;
    const size_t end = (size_t)(first + LANES < count ? first + LANES : count) * NODES;
    for (int k = 0; k < OTHERS && others[k]; k++) {
      const double weight = stage->weights[k], *other = others[k];
      _Pragma("omp simd") for (size_t j = start; j < end; j++) out[j] += weight * (other[j] - y[j]);
    }
    const double keep = stage->keep;
    _Pragma("omp simd") for (size_t j = start; j < end; j++) out[j] += keep * y[j];
    if (!u) continue;
    struct packet p;
    vec b[NODES], values[NODES], hull[NODES];
    load(&p, law, NULL, first, count);
    fetch(&p, b, out);
    fetch(&p, values, guess);
    follow(&p, b, y, slopes, values);
    EACH_NODE hull[i] = values[i], spoilt += 0 * (b[i] + values[i]);
    store(&p, u, values);
    to_bernstein(hull);
    vec low = hull[0], high = hull[0];
    EACH_NODE low = v_min(low, hull[i]), high = v_max(high, hull[i]);
    least = v_min(least, low);
    most = v_max(most, high);
    const mask leaves = (low < stage->screen_low) | (high > stage->screen_high);
    if (any(leaves))
      for (int l = 0; l < p.count; l++)
        if (leaves[l]) suspects[found++] = first + l;
  }
  stage->extent[0] = stage->extent[1] = -INFINITY;
  EACH_LANE {
    stage->extent[0] = fmax(stage->extent[0], -least[l]);
    stage->extent[1] = spoilt[l] == 0 ? fmax(stage->extent[1], most[l]) : INFINITY;
  }
  return found;
}
