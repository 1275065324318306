/* From nodal values to Bernstein coefficients, which enclose the polynomial. Measured from one of
 * the values, a constant stays exactly constant. */
INLINE void to_bernstein(vec *b) {
  const vec base = b[NODES / 2];
  vec change[NODES];
  for (int i = 0; i < NODES; i++) change[i] = b[i] - base;
  nodal_to_bernstein(change, b);
  for (int i = 0; i < NODES; i++) b[i] += base;
}
