/* Steps towards the nearest polynomial, in the norm of M, that is within bounds.
 *
 * Each point that is out of bounds gives an inequality. A step takes their sum, weighted by how far
 * out each point is, and projects u onto it. Every bounded polynomial meets that sum, so u comes
 * closer to each of them. Unlike a step that mends the worst point alone, it is continuous in u and
 * keeps the cell's symmetries, so neither ties nor the partition affect it.
 *
 * points.py declares the PROBES points, as `probe_weight`: the nodes and the two ends of each axis.
 */

/* The basis functions at the lower end of an axis. */
static const double at_end[3] = {1.4788305577012361, -2.0 / 3, 0.1878361089654305};

/* Along one axis: from values [outer][node][inner] to [outer][probe][inner]. */
INLINE void to_probes(int outer, int inner, const vec *restrict from, vec *restrict to) {
  for (int o = 0; o < outer; o++, from += 3 * inner, to += 5 * inner) {
    UNROLL for (int i = 0; i < inner; i++) {
      const vec left = from[i], middle = from[inner + i], right = from[2 * inner + i];
      to[i] = at_end[0] * left + at_end[1] * middle + at_end[2] * right;
      to[inner + i] = left, to[2 * inner + i] = middle, to[3 * inner + i] = right;
      to[4 * inner + i] = at_end[2] * left + at_end[1] * middle + at_end[0] * right;
    }
  }
}

/* The transpose. */
INLINE void from_probes(int outer, int inner, const vec *restrict from, vec *restrict to) {
  for (int o = 0; o < outer; o++, from += 5 * inner, to += 3 * inner) {
    UNROLL for (int i = 0; i < inner; i++) UNROLL for (int j = 0; j < 3; j++) {
      const vec ends = at_end[j] * from[i] + at_end[2 - j] * from[4 * inner + i];
      to[j * inner + i] = from[(j + 1) * inner + i] + ends;
    }
  }
}

/* Move d towards [below, above] in the `chosen` lanes, keeping the sum of kept[i] d[i].
 * `worst` is the largest violation. All is measured against it, so that no product underflows. */
static __attribute__((noinline)) void
move_nearer(vec *d, const vec *weight, const vec *kept, vec below, vec above, vec worst, mask chosen) {
  const vec zero = splat(0), one = splat(1), unit = blend(chosen, 1 / worst, zero);
  vec inverse[NODES], along[NODES], length = zero;
  EACH_NODE inverse[i] = 1 / weight[i], along[i] = kept[i] * inverse[i], length += kept[i] * along[i];
  for (int step = 0; step < NEAREST_STEPS; step++) {
    vec work[DIM + 1][PROBES], *const probes = work[DIM], *const pull = work[0];
    UNROLL for (int a = 0, outer = 1, inner = NODES / 3; a < DIM; a++, outer *= 5, inner /= 3)
      to_probes(outer, inner, a ? work[a] : d, work[a + 1]);
    vec gap = zero;
    for (int p = 0; p < PROBES; p++) {
      const vec miss = (v_min(v_max(probes[p], below), above) - probes[p]) * unit;
      probes[p] = probe_weight[p] * miss * v_fabs(miss);
      gap += probes[p] * miss;
    }
    /* A miss of 1e-8 of the first one is left to the scaling. */
    const mask misses = gap > 1e-24;
    if (!any(misses)) return;
    UNROLL for (int a = DIM - 1, outer = PROBES / 5, inner = 1; a >= 0; a--, outer /= 5, inner *= 3)
      from_probes(outer, inner, work[a + 1], work[a]);
    vec overlap = zero, gain = zero, direction[NODES];
    EACH_NODE overlap += pull[i] * along[i];
    overlap /= length;
    EACH_NODE {
      direction[i] = pull[i] * inverse[i] - overlap * along[i];
      gain += direction[i] * (direction[i] * weight[i]);
    }
    const mask moves = misses & (gain > 0);
    const vec distance = blend(moves, gap / blend(moves, gain, one), zero);
    EACH_NODE d[i] += worst * (distance * direction[i]);
  }
}
