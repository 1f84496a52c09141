/* The problems on vertex patches, one after the other. `patch_solver.py` describes the arrays.
 *
 * A patch is made of corners: pairs of a cell and one of its vertices. A corner has `dim` sides,
 * those at its vertex. The unknowns are the flux moments q of the patch's facets, and a multiplier
 * p for each corner:
 *
 *     H q + B^T p = load,    B q = outflow.
 *
 * A multiplier is numbered after all the facets of its corner. Then no pivot vanishes, and the
 * matrix has a narrow band, in which it is factorised as L D L^T. */

#include <stdint.h>
#include <stdlib.h>
#include <string.h>

enum { CLOSED = -1, OPEN = -2, NONE = -1, LANES = 4 };
typedef double Lanes __attribute__((vector_size(8 * LANES), aligned(8), may_alias));

typedef struct {
  int vertices, facets, dim, block;
  const int64_t *facets_at, *facet_numbers, *turn_numbers;
  const double *turns, *H, *load, *outflow;
  double *q;
} Cells;

typedef struct {
  int64_t facet;      /* its global number, CLOSED or OPEN */
  int64_t moments;    /* where its moments start in q */
  int row;            /* where they start in its cell's H */
  const double *turn; /* from its facet's unknowns to them, but for the sign */
  double sign;
  int opposite, unknown; /* the side that it faces, and its first unknown; or NONE */
} Side;

typedef struct {
  int64_t number; /* cell * vertices + vertex */
  const double *H;
  Side sides[3];
  int multiplier, queued;
} Corner;

#define STEP static inline __attribute__((always_inline))

/* Find each corner's sides, and pair those that face each other. Returns whether one is open. */
STEP int connect(const Cells *c, const int64_t *numbers, Corner *corners, int count) {
  int is_open = 0, size = c->facets * c->block;
  for (int k = 0; k < count; k++) {
    int64_t cell = numbers[k] / c->vertices, vertex = numbers[k] % c->vertices;
    Corner *corner = corners + k;
    corner->number = numbers[k], corner->H = c->H + cell * size * size, corner->queued = 0;
    for (int a = 0; a < c->dim; a++) {
      int64_t facet = c->facets_at[vertex * c->dim + a], at = cell * c->facets + facet;
      const double *turn = c->turns + c->turn_numbers[at] * c->block * c->block;
      Side *side = corner->sides + a;
      *side = (Side){c->facet_numbers[at], at * c->block, facet * c->block, turn, 1, NONE, NONE};
      is_open |= side->facet == OPEN;
      for (int l = 0; l < k && side->facet >= 0 && side->opposite == NONE; l++)
        for (int b = 0; b < c->dim; b++)
          if (corners[l].sides[b].facet == side->facet)
            side->opposite = 3 * l + b, corners[l].sides[b].opposite = 3 * k + a;
    }
  }
  return is_open;
}

/* The corner that conducts best. */
STEP int best_conductor(const Cells *c, const Corner *corners, int count) {
  int best = 0;
  for (int k = 1; k < count; k++)
    if (corners[k].H[0] < corners[best].H[0]) best = k;
  return best;
}

/* Number the unknowns breadth first, and return how many there are. Column j of the matrix ends
 * before row ends[j]. In a closed patch one corner has no multiplier, and takes any imbalance. */
STEP int number(const Cells *c, Corner *corners, int count, int is_open, int *queue, int *ends) {
  int n = 0, queued = 1;
  memset(ends, 0, sizeof(int) * count * (c->dim * c->block + 1));
  queue[0] = best_conductor(c, corners, count), corners[queue[0]].queued = 1;
  for (int next = 0; next < count; next++) {
    for (int k = 0; next == queued; k++) /* Dirichlet facets may cut a patch into pieces */
      if (!corners[k].queued) corners[k].queued = 1, queue[queued++] = k;
    Corner *corner = corners + queue[next];
    int first = n;
    for (Side *side = corner->sides; side < corner->sides + c->dim; side++) {
      if (side->facet != CLOSED && side->unknown == NONE) {
        side->unknown = n, n += c->block;
        if (side->opposite == NONE) continue;
        Corner *neighbour = corners + side->opposite / 3;
        neighbour->sides[side->opposite % 3].unknown = side->unknown;
        neighbour->sides[side->opposite % 3].sign = -1;
        if (!neighbour->queued) neighbour->queued = 1, queue[queued++] = side->opposite / 3;
      } else if (side->unknown != NONE && side->unknown < first) {
        first = side->unknown;
      }
    }
    corner->multiplier = is_open || next ? n++ : NONE;
    if (first < n) ends[first] = n;
  }
  for (int j = 1; j < n; j++)
    if (ends[j] < ends[j - 1]) ends[j] = ends[j - 1];
  return n;
}

/* Add a corner to the system. Entry (i, j), with i >= j, is band[j * width + i - j]. */
STEP void assemble(const Cells *c, const Corner *corner, double *band, int64_t width, double *x) {
  int block = c->block, size = c->facets * block;
  double turned[block];
  for (int a = 0; a < c->dim; a++) {
    const Side *row = corner->sides + a;
    if (row->unknown == NONE) continue;
    const double *load = c->load + (corner->number * c->dim + a) * block;
    for (int i = 0; i < block; i++)
      for (int k = 0; k < block; k++)
        x[row->unknown + i] += row->sign * row->turn[k * block + i] * load[k];
    if (corner->multiplier != NONE)
      band[row->unknown * (width - 1) + corner->multiplier] = row->sign;

    for (const Side *column = corner->sides; column < corner->sides + c->dim; column++) {
      if (column->unknown == NONE || column->unknown > row->unknown) continue;
      const double *H = corner->H + row->row * size + column->row;
      for (int j = 0; j < block; j++) {
        for (int k = 0; k < block; k++) {
          double sum = 0;
          for (int l = 0; l < block; l++) sum += H[k * size + l] * column->turn[l * block + j];
          turned[k] = row->sign * column->sign * sum;
        }
        double *entries = band + (column->unknown + j) * (width - 1) + row->unknown;
        for (int i = column == row ? j : 0; i < block; i++) {
          double sum = 0;
          for (int k = 0; k < block; k++) sum += row->turn[k * block + i] * turned[k];
          entries[i] += sum;
        }
      }
    }
  }
  if (corner->multiplier != NONE) x[corner->multiplier] = c->outflow[corner->number];
}

/* Overwrite x with the solution. Each column has LANES zeros past its end. An unknown whose pivot
 * is lost in round-off, as past a contrast of 1e16, is set to zero. */
STEP void solve_band(double *band, int64_t width, const int *ends, int n, double *x) {
  for (int j = 0; j < n; j++) {
    double *column = band + j * width, inverse = column[0] ? 1 / column[0] : 0;
    int length = ends[j] - j;
    for (int i = 1; i < length; i++) {
      if (!column[i]) continue;
      double factor = column[i] * inverse, *target = column + i * width;
      for (int k = 0; k < length - i; k += LANES)
        *(Lanes *)(target + k) -= factor * *(Lanes *)(column + i + k);
      x[j + i] -= factor * x[j];
    }
    column[0] = inverse;
  }
  for (int j = n - 1; j >= 0; j--) {
    double *column = band + j * width, sum = x[j];
    for (int i = ends[j] - j - 1; i > 0; i--) sum -= column[i] * x[j + i];
    x[j] = sum * column[0];
  }
}

/* Add the solution to the moments of a corner's sides. */
STEP void add_flux(const Cells *c, const Corner *corner, const double *x) {
  for (const Side *side = corner->sides; side < corner->sides + c->dim; side++)
    for (int i = 0; i < c->block && side->unknown != NONE; i++) {
      double sum = 0;
      for (int k = 0; k < c->block; k++) sum += side->turn[i * c->block + k] * x[side->unknown + k];
      c->q[side->moments + i] += side->sign * sum;
    }
}

/* Patch k has the corners numbers[starts[k]] to numbers[starts[k + 1] - 1], at most `most`.
 * Returns 1 if memory ran out, and else 0. */
#if defined(__x86_64__) && defined(__GLIBC__) && !defined(__clang__)
__attribute__((target_clones("fma", "default")))
#endif
int solve_patches(const Cells *cells, int64_t patches, const int64_t *starts,
                  const int64_t *numbers, int most) {
  const Cells own = *cells, *c = &own;
  int64_t unknowns = (int64_t)most * (c->dim * c->block + 1), room = 0;
  Corner *corners = malloc(sizeof(Corner) * most);
  int *queue = malloc(sizeof(int) * most), *ends = malloc(sizeof(int) * unknowns);
  double *x = malloc(sizeof(double) * unknowns), *band = NULL;
  int failed = !(corners && queue && ends && x);
  for (int64_t patch = 0; patch < patches && !failed; patch++) {
    int count = starts[patch + 1] - starts[patch];
    if (!count) continue;
    int is_open = connect(c, numbers + starts[patch], corners, count);
    int n = number(c, corners, count, is_open, queue, ends);
    if (n < 1) continue;
    int64_t width = 0;
    for (int j = 0; j < n; j++)
      if (width < ends[j] - j + LANES) width = ends[j] - j + LANES;
    if (n * width > room) {
      free(band);
      room = n * width, band = malloc(sizeof(double) * room);
      if ((failed = !band)) break;
    }
    memset(band, 0, sizeof(double) * n * width);
    memset(x, 0, sizeof(double) * n);
    for (int k = 0; k < count; k++) assemble(c, corners + k, band, width, x);
    solve_band(band, width, ends, n, x);
    for (int k = 0; k < count; k++) add_flux(c, corners + k, x);
  }
  free(corners), free(queue), free(ends), free(x), free(band);
  return failed;
}
