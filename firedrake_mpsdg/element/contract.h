/* One pass of a sum factorisation; see contraction.py. */

/* Up to this many sums are under way at once. That hides the multipliers' latency, and fits the 16
 * registers of the smallest processors. */
enum { MOST_SUMS = 12 };

INLINE void contract_rows(vec *to, const vec *from, const double *table, int inner, int rows,
                          int columns, int add) {
  vec sums[MOST_SUMS];
  UNROLL for (int r = 0; r < rows; r++) {
    sums[r] = table[r * columns] * from[0];
    if (add) sums[r] += to[r * inner];
  }
  _Pragma("GCC unroll 5") for (int c = 1; c < columns; c++)
    UNROLL for (int r = 0; r < rows; r++) sums[r] += table[r * columns + c] * from[c * inner];
  UNROLL for (int r = 0; r < rows; r++) to[r * inner] = sums[r];
}

/* to[outer][row][inner] = the sum over the columns of table[row][column] from[outer][column][inner],
 * added to what is there if `add`. The rows are taken in nearly equal blocks. */
INLINE void contract(vec *to, const vec *from, const double *table, int outer, int inner, int rows,
                     int columns, int add) {
  const int blocks = (rows + MOST_SUMS - 1) / MOST_SUMS, block = (rows + blocks - 1) / blocks;
  const int whole = rows - rows % block;
  for (int o = 0; o < outer; o++) for (int i = 0; i < inner; i++) {
    vec *y = to + o * rows * inner + i;
    const vec *x = from + o * columns * inner + i;
    for (int r = 0; r < whole; r += block)
      contract_rows(y + r * inner, x, table + r * columns, inner, block, columns, add);
    contract_rows(y + whole * inner, x, table + whole * columns, inner, rows - whole, columns, add);
  }
}

/* Copy a residual, but give its first node what the others leave of the `total`. */
INLINE void settle(vec *to, const vec *residual, vec total) {
  vec rest = splat(0);
  UNROLL_NODES for (int j = 1; j < NODES; j++) rest += to[j] = residual[j];
  to[0] = total - rest;
}
