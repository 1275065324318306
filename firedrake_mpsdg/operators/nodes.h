/* The NODES nodal values of several cells at once. */

/* Unrolling pays while the nodes fit the registers, and beyond that only slows the compiler. */
#if NODES <= 27
#define UNROLL_NODES UNROLL
#else
#define UNROLL_NODES
#endif
#define EACH_NODE UNROLL_NODES for (int i = 0; i < NODES; i++)
#define AT(address) (*(loose_vec *)(address))

/* The nodes that whole transposes cover. */
enum { WHOLE = NODES / LANES * LANES };

/* From the adjacent values of LANES cells to one vector for each node. */
INLINE void gather(vec *restrict nodes, const double *const *from) {
  UNROLL_NODES for (int i = 0; i < WHOLE; i += LANES) {
    EACH_LANE nodes[i + l] = AT(from[l] + i);
    transpose(nodes + i);
  }
  UNROLL for (int i = WHOLE; i < NODES; i++) {
    vec last;
    EACH_LANE last[l] = from[l][i];
    nodes[i] = last;
  }
}

/* The reverse, for the first `count` lanes. It spoils `nodes`. */
INLINE void put(double *const *to, vec *restrict nodes, int count) {
  UNROLL_NODES for (int i = 0; i < WHOLE; i += LANES) transpose(nodes + i);
  EACH_LANE if (l < count) {
    UNROLL_NODES for (int i = 0; i < WHOLE; i += LANES) AT(to[l] + i) = nodes[i + l];
    UNROLL for (int i = WHOLE; i < NODES; i++) to[l][i] = nodes[i][l];
  }
}
