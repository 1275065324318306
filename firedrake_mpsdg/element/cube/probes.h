/* The PROBES points of nearest.h: the grid of the nodes and the two ends of each axis. */

/* The basis functions at the lower end of an axis. */
static const double at_end[3] = {1.4788305577012361, -2.0 / 3, 0.1878361089654305};

/* Along one axis: from values [outer][node][inner] to [outer][probe][inner].
 * Leave out `restrict`: once the loop over the axes is unrolled, GCC 12 takes it to mean that an
 * axis does not read what the one before wrote. */
INLINE void along_to_probes(int outer, int inner, const vec *from, vec *to) {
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
INLINE void along_from_probes(int outer, int inner, const vec *from, vec *to) {
  for (int o = 0; o < outer; o++, from += 5 * inner, to += 3 * inner) {
    UNROLL for (int i = 0; i < inner; i++) UNROLL for (int j = 0; j < 3; j++) {
      const vec ends = at_end[j] * from[i] + at_end[2 - j] * from[4 * inner + i];
      to[j * inner + i] = from[(j + 1) * inner + i] + ends;
    }
  }
}

/* From nodal values to those at the probes. */
INLINE void to_probes(const vec *nodal, vec *probes) {
  vec work[DIM][PROBES];
  UNROLL for (int a = 0, outer = 1, inner = NODES / 3; a < DIM; a++, outer *= 5, inner /= 3)
    along_to_probes(outer, inner, a ? work[a - 1] : nodal, a < DIM - 1 ? work[a] : probes);
}

/* The transpose. */
INLINE void from_probes(const vec *probes, vec *nodal) {
  vec work[DIM][PROBES];
  UNROLL for (int a = DIM - 1, outer = PROBES / 5, inner = 1; a >= 0; a--, outer /= 5, inner *= 3)
    along_from_probes(outer, inner, a < DIM - 1 ? work[a] : probes, a ? work[a - 1] : nodal);
}
