/* The largest eigenvalue of traces x = b energy x, for the small matrices of many cells.
 *
 * LAPACK spends most of its time on each call, so here LANES cells go through the steps together.
 */
#include <math.h>
#include <stdint.h>

#define EACH_LANE _Pragma("omp simd") for (int l = 0; l < LANES; l++)
typedef double lanes[LANES];

/* Overwrite the lower triangle of a with L, where a = L Lᵀ, but with 1 / L on the diagonal. */
static void factorise(int n, lanes a[n][n]) {
  for (int i = 0; i < n; i++) {
    for (int j = 0; j <= i; j++) {
      lanes sum;
      EACH_LANE sum[l] = a[i][j][l];
      for (int k = 0; k < j; k++) EACH_LANE sum[l] -= a[i][k][l] * a[j][k][l];
      if (j < i) EACH_LANE a[i][j][l] = sum[l] * a[j][j][l];
      else EACH_LANE a[i][i][l] = 1 / sqrt(sum[l]);
    }
  }
}

/* Overwrite each row x of t with L⁻¹ x, or only its part up to the diagonal. */
static void solve_rows(int n, lanes factor[n][n], lanes t[n][n], int lower) {
  for (int j = 0; j < n; j++) {
    for (int i = lower ? j : 0; i < n; i++) {
      lanes sum;
      EACH_LANE sum[l] = t[i][j][l];
      for (int k = 0; k < j; k++) EACH_LANE sum[l] -= factor[j][k][l] * t[i][k][l];
      EACH_LANE t[i][j][l] = sum[l] * factor[j][j][l];
    }
  }
}

/* Householder's reduction, on the lower triangle. `squares` are those of the off-diagonal. */
static void tridiagonalise(int n, lanes t[n][n], lanes squares[n]) {
  for (int m = n - 1; m > 0; m--) {
    lanes *v = t[m], p[n], norm = {0}, scale, half = {0};
    for (int k = 0; k < m; k++) EACH_LANE norm[l] += v[k][l] * v[k][l];
    EACH_LANE {
      const double root = copysign(sqrt(norm[l]), v[m - 1][l]);
      const double size = norm[l] + root * v[m - 1][l];
      squares[m][l] = norm[l];
      scale[l] = size > TINY ? 1 / size : 0;
      v[m - 1][l] += root;
    }
    for (int i = 0; i < m; i++) {
      lanes sum;
      EACH_LANE sum[l] = t[i][i][l] * v[i][l];
      for (int k = 0; k < i; k++) EACH_LANE {
        sum[l] += t[i][k][l] * v[k][l];
        p[k][l] += t[i][k][l] * v[i][l];
      }
      EACH_LANE p[i][l] = sum[l];
    }
    for (int i = 0; i < m; i++) EACH_LANE {
      p[i][l] *= scale[l];
      half[l] += p[i][l] * v[i][l] * scale[l] / 2;
    }
    for (int i = 0; i < m; i++) {
      EACH_LANE p[i][l] -= half[l] * v[i][l];
      for (int k = 0; k <= i; k++) EACH_LANE t[i][k][l] -= v[i][l] * p[k][l] + p[i][l] * v[k][l];
    }
  }
}

/* Bisection: x lies above all the eigenvalues if every pivot of x − t is positive. */
static void largest_eigenvalue(int n, lanes t[n][n], lanes squares[n], lanes high) {
  lanes low = {0};
  /* None is negative, so none exceeds their sum. */
  EACH_LANE high[l] = 0;
  for (int i = 0; i < n; i++) EACH_LANE high[l] += t[i][i][l];
  for (int halving = 0; halving < HALVINGS; halving++) {
    lanes x, pivot, least;
    EACH_LANE {
      x[l] = (low[l] + high[l]) / 2;
      least[l] = pivot[l] = x[l] - t[0][0][l];
    }
    for (int i = 1; i < n; i++) EACH_LANE {
      pivot[l] = x[l] - t[i][i][l] - squares[i][l] / pivot[l];
      least[l] = pivot[l] < least[l] ? pivot[l] : least[l];
    }
    EACH_LANE {
      const double above = high[l], below = low[l];
      high[l] = least[l] > 0 ? x[l] : above;
      low[l] = least[l] > 0 ? below : x[l];
    }
  }
}

/* The matrices are [count][n + 1][n + 1]. `room` takes 2 n n LANES numbers. */
void largest_ratios(int64_t count, int n, const double *traces, const double *energy, double *room,
                    double *out) {
  lanes(*t)[n] = (lanes(*)[n])room, (*factor)[n] = t + n;
  for (int64_t first = 0; first < count; first += LANES) {
    for (int l = 0; l < LANES; l++) {
      const int64_t start = (first + l < count ? first + l : count - 1) * (n + 1) * (n + 1);
      double size = 0;
      for (int i = 0; i <= n; i++) size += energy[start + i * (n + 2)];
      size = size > 0 ? size : 1;
      const double scale = 1 / sqrt(size);
      /* Holding the first node at zero takes out the constants. */
      for (int i = 0; i < n; i++) {
        const int64_t row = start + (i + 1) * (n + 1) + 1;
        for (int j = 0; j < n; j++) t[i][j][l] = traces[row + j] * scale * scale;
        for (int j = 0; j <= i; j++) factor[i][j][l] = energy[row + j] * scale * scale;
        factor[i][i][l] += LEAST_ENERGY;
      }
    }
    factorise(n, factor);
    solve_rows(n, factor, t, 0);
    for (int i = 0; i < n; i++) {
      for (int j = 0; j < i; j++) EACH_LANE {
        const double above = t[j][i][l];
        t[j][i][l] = t[i][j][l];
        t[i][j][l] = above;
      }
    }
    solve_rows(n, factor, t, 1);
    lanes squares[n], largest;
    tridiagonalise(n, t, squares);
    largest_eigenvalue(n, t, squares, largest);
    for (int l = 0; l < LANES && first + l < count; l++) out[first + l] = largest[l];
  }
}
