/* x to the power p, inline. The library's call would be most of a step under a sorption law.
 *
 * With x = 2^k m, it is 2^(p k + p log2 m). The product p k is formed exactly, in two parts, so the
 * error stays near (1 + |p|) units in the last place, however small x is. */

/* Adding this rounds to a whole number, and leaves that number in the low bits. */
#define WHOLE_NUMBERS 0x1.8p52
#define BITS_OF_ROOT_HALF 0x3fe6a09e667f3bcdLL
#define EXPONENT_BITS 0xfffULL << 52
/* k has at most this many bits, which the leading part of p leaves free. */
#define BITS_OF_K 12

typedef uint64_t bits __attribute__((vector_size(8 * LANES)));

/* log2 m for m from sqrt(1/2) to sqrt(2), by the series of atanh, which these terms exhaust. */
INLINE vec log2_near_one(vec m) {
  const vec s = (m - 1) / (m + 1), z = s * s, z2 = z * z, z4 = z2 * z2;
  const vec first = (1.0 / 3 + z * (1.0 / 5)) + z2 * (1.0 / 7 + z * (1.0 / 9));
  const vec second = (1.0 / 11 + z * (1.0 / 13)) + z2 * (1.0 / 15 + z * (1.0 / 17));
  const vec series = first + z4 * (second + z4 * (1.0 / 19 + z * (1.0 / 21)));
  return 2 / M_LN2 * s + 2 / M_LN2 * s * z * series;
}

/* 2^f for f from -1/2 to 1/2, likewise by the series of exp. */
INLINE vec exp2_near_zero(vec f) {
  const vec x = M_LN2 * f, x2 = x * x, x4 = x2 * x2;
  const vec first = (1.0 / 2 + x * (1.0 / 6)) + x2 * (1.0 / 24 + x * (1.0 / 120));
  const vec second = (1.0 / 720 + x * (1.0 / 5040)) + x2 * (1.0 / 40320 + x * (1.0 / 362880));
  const vec third = (1.0 / 3628800 + x * (1.0 / 39916800)) + x2 * (1.0 / 479001600 + x * (1.0 / 6227020800));
  return 1 + (x + x2 * (first + x4 * (second + x4 * third)));
}

INLINE vec power(vec x, vec p) {
  const bits shifted = (bits)x - BITS_OF_ROOT_HALF;
  const vec m = (vec)((bits)x - (shifted & EXPONENT_BITS));
  const bits biased = (shifted + (1024ULL << 52)) >> 52;
  const vec k = (vec)(biased + (bits)splat(WHOLE_NUMBERS)) - (WHOLE_NUMBERS + 1024);
  const vec leading = (vec)((bits)p >> BITS_OF_K << BITS_OF_K);
  const vec large = leading * k, small = (p - leading) * k + p * log2_near_one(m);
  const vec rounded = large + small + WHOLE_NUMBERS, whole = rounded - WHOLE_NUMBERS;
  const vec result = (vec)((bits)exp2_near_zero(large - whole + small) + ((bits)rounded << 52));
  const mask usual = (x > 1e-300) & (x < 1e300) & (v_fabs(whole) < 1000);
  const mask zero = (x == 0) & (p > 0);
  if (any(~(usual | zero))) return blend(usual, result, v_pow(x, p));
  return blend(zero, splat(0), result);
}
