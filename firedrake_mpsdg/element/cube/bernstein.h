/* From values at the Gauss points to Bernstein coefficients, which enclose the polynomial. */
INLINE void to_bernstein(vec *b) {
  UNROLL for (int stride = 1; stride < NODES; stride *= 3) {
    UNROLL for (int i = 0; i < NODES; i++) if (i / stride % 3 == 1) {
      const vec middle = b[i], left = b[i - stride] - middle, right = b[i + stride] - middle;
      const vec bend = (left + right) * (5.0 / 6), slope = (right - left) * 0.6454972243679028;
      b[i - stride] = middle + (bend - slope);
      b[i] = middle - bend;
      b[i + stride] = middle + (bend + slope);
    }
  }
}
