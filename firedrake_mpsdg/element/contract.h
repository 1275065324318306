/* One pass of a sum factorisation; see contraction.py. */

/* So many independent sums keep the multipliers busy, and fit the registers of any processor. */
enum { BLOCK = 6 };

INLINE void contract_rows(vec *to, const vec *from, const double *table, int inner, int rows,
                          int columns, int down, int across, int add) {
  vec sums[BLOCK];
  UNROLL for (int r = 0; r < rows; r++) {
    sums[r] = table[r * down] * from[0];
    if (add) sums[r] += to[r * inner];
  }
  _Pragma("GCC unroll 5") for (int c = 1; c < columns; c++)
    UNROLL for (int r = 0; r < rows; r++) sums[r] += table[r * down + c * across] * from[c * inner];
  UNROLL for (int r = 0; r < rows; r++) to[r * inner] = sums[r];
}

/* to[outer][row][inner] = the sum over the columns of table[row][column] from[outer][column][inner],
 * added to what is there if `add`. The table's strides are `down` and `across`. */
INLINE void contract(vec *to, const vec *from, const double *table, int outer, int inner, int rows,
                     int columns, int down, int across, int add) {
  const int whole = rows - rows % BLOCK;
  for (int o = 0; o < outer; o++) for (int i = 0; i < inner; i++) {
    vec *y = to + o * rows * inner + i;
    const vec *x = from + o * columns * inner + i;
    for (int r = 0; r < whole; r += BLOCK)
      contract_rows(y + r * inner, x, table + r * down, inner, BLOCK, columns, down, across, add);
    contract_rows(y + whole * inner, x, table + whole * down, inner, rows % BLOCK, columns, down,
                  across, add);
  }
}

/* Copy a residual, but give its first node what the others leave of the `total`. */
INLINE void settle(vec *to, const vec *residual, vec total) {
  vec rest = splat(0);
  for (int j = 1; j < NODES; j++) rest += to[j] = residual[j];
  to[0] = total - rest;
}
