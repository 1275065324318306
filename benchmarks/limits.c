/* What one core can do: multiply-adds in registers, and reading memory. */

double multiply_add(long rounds, double b) {
  vec a[12];
  UNROLL for (int k = 0; k < 12; k++) a[k] = splat(k * b);
  for (long i = 0; i < rounds; i++) UNROLL for (int k = 0; k < 12; k++) a[k] = a[k] * b + b;
  UNROLL for (int k = 1; k < 12; k++) a[0] += a[k];
  double total = 0;
  EACH_LANE total += a[0][l];
  return total;
}

/* Four streams at once, as a sweep has. */
double read_all(const double *values, long count) {
  vec a[4] = {{0}};
  const long part = count / 4;
  for (long i = 0; i + LANES <= part; i += LANES)
    UNROLL for (int k = 0; k < 4; k++) a[k] += AT(values + k * part + i);
  return (a[0] + a[1] + a[2] + a[3])[0];
}
