/* Steps towards the nearest polynomial, in the norm of M, that is within bounds.
 *
 * Each point that is out of bounds gives an inequality. A step takes their sum, weighted by how far
 * out each point is, and projects u onto it. Every bounded polynomial meets that sum, so u comes
 * closer to each of them. Unlike a step that mends the worst point alone, it is continuous in u and
 * keeps the cell's symmetries, so a tie decides nothing. It can still amplify rounding; see below.
 *
 * The element declares the PROBES points, by `probe_weight`, `to_probes` and `from_probes`. The
 * norm is lumped to the nodes, of which each has at least the part LEAST_WEIGHT of the cell's weight.
 */

/* Where the points pull against one another, the projection is a long way off, and going there
 * amplifies rounding until the result depends on the partition. So a step is at most this long, in
 * units in which about 2 mends a lone corner. On rough data, 4 already lets rounding grow. */
#define LONGEST_STEP 3
/* Beyond this ratio of M within a cell, its heavy side needs longer steps. Scaling would otherwise
 * flatten the cell at every stage. The shapes of ordinary cells alone stay below it. */
#define STEEP 4
/* The cap also gives way where scaling would take much of the cell's shape, as beside a thin hot
 * strip, whose heat would come out 12% low. This factor on the fourth power mends that and leaves
 * slight violations capped; on the square, it lets rounding grow again. */
#define URGENCY 30

/* `excess` is the worst violation over the distance of the mean from the nearer bound. */
INLINE vec longest_step(const vec *weight, vec excess) {
  vec total = splat(0), heaviest = splat(0), lightest = weight[0] * (1 / node_share[0]);
  EACH_NODE {
    const vec density = weight[i] * (1 / node_share[i]);
    total += weight[i];
    heaviest = v_max(heaviest, density);
    lightest = v_min(lightest, density);
  }
  const vec steepness = v_max(heaviest / (STEEP * lightest), splat(1));
  const vec urgency = 1 + URGENCY * (excess * excess) * (excess * excess);
  return LONGEST_STEP * total * steepness * steepness * urgency;
}

/* Move d towards [below, above] in the `chosen` lanes, keeping the sum of kept[i] d[i].
 * `worst` is the largest violation. All is measured against it, so that no product underflows. */
static __attribute__((noinline)) void
move_nearer(vec *d, const vec *plain, const vec *kept, vec below, vec above, vec worst, mask chosen) {
  const vec zero = splat(0), one = splat(1), unit = blend(chosen, 1 / worst, zero);
  vec weight[NODES], inverse[NODES], along[NODES], least = zero, length = zero;
  if (LEAST_WEIGHT) EACH_NODE least += LEAST_WEIGHT * plain[i];
  EACH_NODE weight[i] = LEAST_WEIGHT ? v_max(plain[i], least) : plain[i];
  EACH_NODE inverse[i] = 1 / weight[i], along[i] = kept[i] * inverse[i], length += kept[i] * along[i];
  const vec longest = longest_step(weight, worst / v_min(-below, above));
  for (int step = 0; step < NEAREST_STEPS; step++) {
    vec probes[PROBES], pull[NODES];
    to_probes(d, probes);
    vec gap = zero;
    for (int p = 0; p < PROBES; p++) {
      const vec miss = (v_min(v_max(probes[p], below), above) - probes[p]) * unit;
      probes[p] = probe_weight[p] * miss * v_fabs(miss);
      gap += probes[p] * miss;
    }
    /* A miss of 1e-8 of the first one is left to the scaling. */
    const mask misses = gap > 1e-24;
    if (!any(misses)) return;
    from_probes(probes, pull);
    vec overlap = zero, gain = zero, direction[NODES];
    EACH_NODE overlap += pull[i] * along[i];
    overlap /= length;
    EACH_NODE {
      direction[i] = pull[i] * inverse[i] - overlap * along[i];
      gain += direction[i] * (direction[i] * weight[i]);
    }
    const mask moves = misses & (gain > 0);
    const vec distance = blend(moves, v_min(gap / blend(moves, gain, one), longest), zero);
    EACH_NODE d[i] += worst * (distance * direction[i]);
  }
}
