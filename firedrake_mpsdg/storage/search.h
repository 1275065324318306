/* Newton's method for the root of an increasing function, kept inside a bracket. One to a lane. */

/* Two units in the last place: what evaluating a short formula rounds away. */
#define ROUNDING 4.5e-16
/* Halving alone takes a bracket to 1e-60 of its width in so many tries. */
#define MOST_TRIES 200
/* A bracket whose ends differ by this factor is halved in the logarithm. */
#define WIDE 16

struct search {
  vec x, low, high;
  vec origin;  /* the first low end, from which the logarithm is taken */
  vec shrink;  /* the next cut of a bracket that still starts at `origin` */
  vec missed;  /* the size of the last residual */
  mask active; /* the lanes that have no root yet */
};

INLINE vec clip(vec x, vec low, vec high) { return v_min(v_max(x, low), high); }

INLINE struct search search_from(vec x, vec low, vec high, mask active) {
  return (struct search){x, low, high, low, splat(0.5), splat(INFINITY), active};
}

/* Whether x is as good as floats allow. An infinite slope gives a step of zero, but no root. */
INLINE mask is_root(vec x, vec residual, vec slope, vec tolerance) {
  const vec missed = v_fabs(residual);
  return (missed <= tolerance) | ((missed <= ROUNDING / 2 * v_fabs(x) * slope) & (slope < INFINITY));
}

/* Take in the target less the function at x, and the slope there. Returns whether to go on.
 *
 * A law such as the square root has roots at 1e-100 of the bracket, where Newton's steps overshoot.
 * So cuts towards the low end grow ever deeper, and the logarithm is halved once one is too deep. */
static int search_on(struct search *s, vec residual, vec slope, vec tolerance) {
  s->active &= ~is_root(s->x, residual, slope, tolerance);
  const mask rises = residual > 0;
  s->low = blend(rises, s->x, s->low);
  s->high = blend(rises, s->high, s->x);
  const vec newton = s->x + residual / slope, missed = v_fabs(residual);
  const vec near = s->low - s->origin, far = s->high - s->origin;
  const mask deep = near == 0, wide = far > WIDE * near;
  const mask good = (s->low < newton) & (newton < s->high) & (2 * missed < s->missed);
  const vec middle = s->low + (s->high - s->low) / 2;
  vec cut = s->origin + blend(deep, far * s->shrink, v_sqrt(near) * v_sqrt(far));
  cut = blend(wide & (s->low < cut) & (cut < s->high), cut, middle);
  s->shrink = blend(deep & ~good, s->shrink * s->shrink, s->shrink);
  s->missed = missed;
  s->active &= (s->low < middle) & (middle < s->high);
  s->x = blend(s->active, blend(good, newton, cut), s->x);
  return any(s->active);
}
