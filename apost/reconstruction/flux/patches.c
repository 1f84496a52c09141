/* The problems on vertex patches, one after the other. `patch_solver.py` describes the arrays.
 *
 * A patch is made of corners: pairs of a cell and one of its vertices. A corner has DIM sides,
 * those at its vertex. The unknowns are the flux moments q of the patch's facets, and a multiplier
 * p for each corner:
 *
 *     H q + B^T p = load,    B q = outflow.
 *
 * A multiplier is numbered after all the facets of its corner. Then no pivot vanishes, and the
 * matrix has a narrow band, in which it is factorised as L D L^T.
 *
 * It is compiled for each cell, with its DIM, VERTICES and FACETS, and a facet's BLOCK of moments. */

#include <stdint.h>
#include <stdlib.h>
#include <string.h>

enum { CLOSED = -1, OPEN = -2, NONE = -1, LANES = 4, STRIP = 4 * LANES };
typedef double Lanes __attribute__((vector_size(8 * LANES), aligned(8), may_alias));

typedef struct {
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
  Side sides[DIM];
  int multiplier, queued;
} Corner;

#define STEP static inline __attribute__((always_inline))

/* Find each corner's sides, and pair those that face each other. Returns whether one is open. */
STEP int connect(const Cells *c, const int64_t *numbers, Corner *corners, int count) {
  int is_open = 0, size = FACETS * BLOCK;
  for (int k = 0; k < count; k++) {
    int64_t cell = numbers[k] / VERTICES, vertex = numbers[k] % VERTICES;
    Corner *corner = corners + k;
    corner->number = numbers[k], corner->H = c->H + cell * size * size, corner->queued = 0;
    for (int a = 0; a < DIM; a++) {
      int64_t facet = c->facets_at[vertex * DIM + a], at = cell * FACETS + facet;
      const double *turn = c->turns + c->turn_numbers[at] * BLOCK * BLOCK;
      Side *side = corner->sides + a;
      *side = (Side){c->facet_numbers[at], at * BLOCK, facet * BLOCK, turn, 1, NONE, NONE};
      is_open |= side->facet == OPEN;
      for (int l = 0; l < k && side->facet >= 0 && side->opposite == NONE; l++)
        for (int b = 0; b < DIM; b++)
          if (corners[l].sides[b].facet == side->facet)
            side->opposite = DIM * l + b, corners[l].sides[b].opposite = DIM * k + a;
    }
  }
  return is_open;
}

/* The corner that conducts best. */
STEP int best_conductor(const Corner *corners, int count) {
  int best = 0;
  for (int k = 1; k < count; k++)
    if (corners[k].H[0] < corners[best].H[0]) best = k;
  return best;
}

/* Number the unknowns breadth first, and return how many there are. Column j of the matrix ends
 * before row ends[j]. In a closed patch one corner has no multiplier, and takes any imbalance. */
STEP int number(Corner *corners, int count, int is_open, int *queue, int *ends) {
  int n = 0, queued = 1;
  memset(ends, 0, sizeof(int) * count * (DIM * BLOCK + 1));
  queue[0] = best_conductor(corners, count), corners[queue[0]].queued = 1;
  for (int next = 0; next < count; next++) {
    for (int k = 0; next == queued; k++) /* Dirichlet facets may cut a patch into pieces */
      if (!corners[k].queued) corners[k].queued = 1, queue[queued++] = k;
    Corner *corner = corners + queue[next];
    int first = n;
    for (Side *side = corner->sides; side < corner->sides + DIM; side++) {
      if (side->facet != CLOSED && side->unknown == NONE) {
        side->unknown = n, n += BLOCK;
        if (side->opposite == NONE) continue;
        Corner *neighbour = corners + side->opposite / DIM;
        neighbour->sides[side->opposite % DIM].unknown = side->unknown;
        neighbour->sides[side->opposite % DIM].sign = -1;
        if (!neighbour->queued) neighbour->queued = 1, queue[queued++] = side->opposite / DIM;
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
  int size = FACETS * BLOCK;
  double turned[BLOCK];
  for (int a = 0; a < DIM; a++) {
    const Side *row = corner->sides + a;
    if (row->unknown == NONE) continue;
    const double *load = c->load + (corner->number * DIM + a) * BLOCK;
    for (int i = 0; i < BLOCK; i++)
      for (int k = 0; k < BLOCK; k++)
        x[row->unknown + i] += row->sign * row->turn[k * BLOCK + i] * load[k];
    if (corner->multiplier != NONE)
      band[row->unknown * (width - 1) + corner->multiplier] = row->sign;

    for (const Side *column = corner->sides; column < corner->sides + DIM; column++) {
      if (column->unknown == NONE || column->unknown > row->unknown) continue;
      const double *H = corner->H + row->row * size + column->row;
      for (int j = 0; j < BLOCK; j++) {
        for (int k = 0; k < BLOCK; k++) {
          double sum = 0;
          for (int l = 0; l < BLOCK; l++) sum += H[k * size + l] * column->turn[l * BLOCK + j];
          turned[k] = row->sign * column->sign * sum;
        }
        double *entries = band + (column->unknown + j) * (width - 1) + row->unknown;
        for (int i = column == row ? j : 0; i < BLOCK; i++) {
          double sum = 0;
          for (int k = 0; k < BLOCK; k++) sum += row->turn[k * BLOCK + i] * turned[k];
          entries[i] += sum;
        }
      }
    }
  }
  if (corner->multiplier != NONE) x[corner->multiplier] = c->outflow[corner->number];
}

/* Overwrite x with the solution. Each column has a STRIP of zeros past its end. An unknown whose
 * pivot is lost in round-off, as past a contrast of 1e16, is set to zero. */
STEP void solve_band(double *band, int64_t width, const int *ends, int n, double *x) {
  for (int j = 0, first = 0; j < n; j++) {
    double *column = band + j * width, factors[width], sum = x[j];
    while (ends[first] <= j) first++;
    for (int k = first; k < j; k++) {
      factors[k - first] = band[k * (width - 1) + j] * band[k * width];
      sum -= factors[k - first] * x[k];
    }
    x[j] = sum;
    for (int i = j, from = first; i < ends[j]; i += STRIP) { /* a strip stays in the registers */
      Lanes *strip = (Lanes *)(column + i - j), a = strip[0], b = strip[1], c = strip[2], d = strip[3];
      while (ends[from] <= i) from++;
      for (int k = from; k < j; k++) {
        const Lanes *earlier = (const Lanes *)(band + k * (width - 1) + i);
        double f = factors[k - first];
        a -= f * earlier[0], b -= f * earlier[1], c -= f * earlier[2], d -= f * earlier[3];
      }
      strip[0] = a, strip[1] = b, strip[2] = c, strip[3] = d;
    }
    column[0] = column[0] ? 1 / column[0] : 0;
  }
  for (int j = n - 1; j >= 0; j--) {
    double *column = band + j * width, sum = x[j];
    for (int i = ends[j] - j - 1; i > 0; i--) sum -= column[i] * x[j + i];
    x[j] = sum * column[0];
  }
}

/* Add the solution to the moments of a corner's sides. */
STEP void add_flux(const Cells *c, const Corner *corner, const double *x) {
  for (const Side *side = corner->sides; side < corner->sides + DIM; side++)
    for (int i = 0; i < BLOCK && side->unknown != NONE; i++) {
      double sum = 0;
      for (int k = 0; k < BLOCK; k++) sum += side->turn[i * BLOCK + k] * x[side->unknown + k];
      c->q[side->moments + i] += side->sign * sum;
    }
}

/* Patch k has the corners numbers[starts[k]] to numbers[starts[k + 1] - 1], at most `most`.
 * Returns 1 if memory ran out, and else 0. */
#if defined(__x86_64__) && defined(__GLIBC__) && !defined(__clang__)
__attribute__((target_clones("fma", "default")))
#endif
int solve_patches(const Cells *c, int64_t patches, const int64_t *starts, const int64_t *numbers,
                  int most) {
  int64_t unknowns = (int64_t)most * (DIM * BLOCK + 1), room = 0;
  Corner *corners = malloc(sizeof(Corner) * most);
  int *queue = malloc(sizeof(int) * most), *ends = malloc(sizeof(int) * unknowns);
  double *x = malloc(sizeof(double) * unknowns), *band = NULL;
  int failed = !(corners && queue && ends && x);
  for (int64_t patch = 0; patch < patches && !failed; patch++) {
    int count = starts[patch + 1] - starts[patch];
    if (count < 1) continue;
    int is_open = connect(c, numbers + starts[patch], corners, count);
    int n = number(corners, count, is_open, queue, ends);
    if (n < 1) continue;
    int64_t width = 0;
    for (int j = 0; j < n; j++)
      if (width < ends[j] - j + STRIP) width = ends[j] - j + STRIP;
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
