/* One step: observe, tally the violations, plan, and keep the input within its limits. */
#include <math.h>
#include <string.h>
#include "drsls.h"
#include "osqp/osqp.h"
#include "osqp/auxil.h"

/* The least x whose rows, free * parameters + moved * x, are within bounds. A row with multiplier
 * y passes its bound by softness * y. gram is moved times its transpose. */
typedef struct {
    int rows, parameters, size;
    const double *free, *moved, *gram, *softness;
    OSQPSolver *osqp;
} qp;
#include "constants.inc"
#include "quadratic_program.inc"
#if __FINITE_MATH_ONLY__
#error "A missed reading is NaN, so -ffast-math cannot be used."
#endif

/* The memory ends with the newest row (y, u, v) and a 1. */
enum { Q = DRSLS_OUTPUTS, M = DRSLS_INPUTS, D = DRSLS_DISTURBANCES, STEPS = DRSLS_STEPS };
enum { COLUMNS = DRSLS_COLUMNS, ROWS = DRSLS_ROWS, ROW = DRSLS_MEMORY - Q - M - D - 1 };

static double clip(double x, double low, double high) { return fmin(fmax(x, low), high); }
static void copy(double *to, const double *from, int n) { memmove(to, from, n * sizeof *to); }

/* Take an argument if it is given and finite. */
static int take(double *to, const double *from, int count, int *is_bad) {
    for (int i = 0; from && i < count; i++)
        if (!(fabs(from[i]) < NO_LIMIT)) { *is_bad = 1; return 0; }
    if (from) copy(to, from, count);
    return from != NULL;
}

/* Move a profile on by a step. Its last row is held, once those that were exported run out. */
static void move_on(double *rows, int width, const double *later, int count, int *next) {
    copy(rows, rows + width, (STEPS - 1) * width);
    if (count && *next < count) copy(rows + (STEPS - 1) * width, later + width * (*next)++, width);
}

static int take_arguments(drsls_state *s, const drsls_arguments *given) {
    const double *limits[] = {given->lower ? given->lower : s->limits[0],
                              given->upper ? given->upper : s->limits[1]};
    double *p = s->parameters;
    int is_bad = given->reference && !TRACKS, has_room = 1;
    if (s->has_stepped) {
        move_on(p + FORECAST, D, LATER_FORECAST, N_LATER_FORECAST, &s->next_forecast);
        move_on(p + REFERENCE, Q, LATER_REFERENCE, N_LATER_REFERENCE, &s->next_reference);
    }
    if (take(p + FORECAST, given->forecast, STEPS * D, &is_bad)) s->next_forecast = N_LATER_FORECAST;
    if (take(p + REFERENCE, given->reference, STEPS * Q, &is_bad))
        s->next_reference = N_LATER_REFERENCE, p[OWN_REFERENCE] = 0;
    take(p + PRICES, given->prices, STEPS * (Q + M), &is_bad);
    if (take(p + PREVIOUS, given->applied, M, &is_bad))
        s->knows_previous = 1, copy(s->memory + ROW + Q, given->applied, M);
    for (int i = 0; i < ROWS; i++)
        has_room &= limits[0][i] <= limits[1][i] && limits[0][i] < NO_LIMIT && limits[1][i] > -NO_LIMIT;
    for (int side = 0; side < 2; side++)
        for (int i = 0; has_room && (given->lower || given->upper) && i < ROWS; i++)
            s->limits[side][i] = clip(limits[side][i], -NO_LIMIT, NO_LIMIT);
    for (int i = 0; !IS_CURRENT && !s->has_stepped && given->readings && i < Q; i++)
        is_bad |= !isnan(given->readings[i]); /* the first input comes before any output */
    return is_bad || !has_room;
}

/* The predictor's state and outputs after the newest row. The memory is a window, or that state. */
static void advance(drsls_state *s) {
    for (int i = 0; i < STATES; i++) s->parameters[i] = dot(ON_MEMORY[i], s->memory, DRSLS_MEMORY);
    for (int i = 0; i < Q; i++) s->predicted[i] = dot(ON_MEMORY[STATES + i], s->memory, DRSLS_MEMORY);
    copy(s->memory, HAS_WINDOW ? s->memory + Q + M + D : s->parameters, ROW);
}

/* Move the load towards each innovation, with a gain that follows the errors' bias. */
static void observe(drsls_state *s, const double *readings) {
    for (int i = 0; i < Q; i++) {
        double *load = &s->parameters[LOAD + i], *size = &s->error_size[i], *bias = &s->error_bias[i];
        double expected = s->predicted[i] + dot(ON_PRESENT[i], s->memory + ROW + Q, M + D + 1) + *load;
        double y = readings ? readings[i] : NAN, most = LARGEST_ERROR * fmax(*size, USUAL_SIZE[i]);
        const double *range = RANGES[i]; /* what is plausible, and the output's typical size */
        int is_read = y >= range[0] && y <= range[1] && fabs(y - expected) <= ABSURD * range[2];
        s->measured[i] = is_read ? y : NAN, s->memory[ROW + i] = is_read ? y : expected;
        if (IS_CURRENT) s->parameters[INNOVATION + i] = *load + (is_read ? y - expected : 0);
        if (!is_read || y == expected) continue;
        double change = clip(y - expected, -most, most);
        *size += SIZE_GAIN * (fabs(change) - *size), *bias += BIAS_GAIN * (change - *bias);
        double tracking = pow(*bias / (FULL_BIAS * fmax(*size, USUAL_SIZE[i])), BIAS_POWER);
        *load += fmin(LOAD_GAIN * fmin(LEAST_GAIN + tracking, MOST_GAIN), 1) * change;
    }
}

/* b <- max(b_min, b + eta (v - alpha)), unless a larger margin would change nothing. */
static void count(drsls_tally *t, int is_broken, double deviation) {
    if (is_broken && !t->readings) return;
    t->readings++, t->broken += is_broken;
    if (t->last > PAST * deviation || (t->spell && is_broken)) t->spell++;
    else t->spell = t->in_spell = 0;
    if (is_broken && (t->spell > PATIENCE || t->factor + STEP_SIZE > LARGEST_FACTOR))
        t->factor -= t->in_spell * STEP_SIZE * (1 - RATE), t->in_spell = 0;
    else if (is_broken || t->most > -NEAR * deviation)
        t->factor += STEP_SIZE * (is_broken - RATE), t->in_spell += is_broken;
    t->factor = fmax(t->factor, LEAST_FACTOR);
}

/* Each output meets the limits of its own step. A polytope waits for that step's inputs. */
static void tally(drsls_state *s, const double *before) {
    for (int j = 0; j < COLUMNS; j++) {
        const double *outputs = IS_CURRENT && j >= Q ? before : s->measured;
        double value = dot(TABLE[j] + Q, s->parameters + PREVIOUS, M);
        for (int i = 0; i < Q; i++) value += TABLE[j][i] ? TABLE[j][i] * outputs[i] : 0;
        for (int side = 0; DEVIATION[j] && !isnan(value) && side < 2; side++) {
            drsls_tally *t = &s->tallies[side][j];
            double bound = IS_CURRENT && j < Q ? s->limits[side][j] : t->bound;
            if (fabs(bound) < NO_LIMIT) count(t, side ? value > bound : value < bound, DEVIATION[j]);
        }
    }
}

/* b h, times how much the errors have lately grown. */
static double margin(const drsls_state *s, int side, int j) {
    double growth = 1;
    for (int i = 0; i < Q; i++)
        if (TABLE[j][i]) growth = fmax(growth, s->error_size[i] / USUAL_SIZE[i] / LARGER);
    return s->tallies[side][j].factor * QUANTILE[side][j] * growth;
}

static drsls_status plan(drsls_state *s, drsls_scratch *w) {
    double *p = s->parameters, *y = s->multipliers[1], margins[2][COLUMNS];
    int is_crossed[COLUMNS] = {0}, is_passed = 0, cap = DRSLS_MAX_ITERATIONS;
    for (int j = 0; j < COLUMNS; j++) {
        margins[0][j] = margin(s, 0, j), margins[1][j] = margin(s, 1, j);
        for (int i = j; i < ROWS; i += COLUMNS) {
            double low = clip(REACHED[i] ? s->limits[0][i] : -NO_LIMIT, CLIP[0][j], CLIP[1][j]);
            double high = clip(REACHED[i] ? s->limits[1][i] : NO_LIMIT, CLIP[0][j], CLIP[1][j]);
            low += margins[0][j], high -= margins[1][j];
            if (low > high) low = high = (low + high) / 2, is_crossed[j] = 1;
            w->bounds[0][i] = low / SIZES[j], w->bounds[1][i] = high / SIZES[j];
        }
    }
    /* The terminal cost aims at the cheapest steady state within the last step's bounds. */
    int is_solved = N_STEADY && solve(&STEADY_QP, p, y, w, ROWS - COLUMNS, cap) == SOLVED;
    for (int i = 0; i < N_STEADY; i++) p[STEADY + i] = is_solved ? y[i] : 0;
    is_solved = solve(s->knows_previous ? &PLAN_QP : &FIRST_QP, p, s->multipliers[0], w, 0, cap);
    for (int side = 0; side < 2; side++)
        for (int j = 0; j < COLUMNS; j++) {
            drsls_tally *t = &s->tallies[side][j];
            t->bound = s->limits[side][j], t->most = t->last = -INFINITY;
            for (int i = j; is_solved && i < ROWS; i += COLUMNS) {
                t->last = (2 * side - 1) * (w->values[i] - w->bounds[side][i]) * SIZES[j];
                t->most = fmax(t->most, t->last);
            }
            is_passed |= t->most > margins[side][j] + ROUNDING * SIZES[j];
            if (is_solved && is_crossed[j]) t->last = INFINITY;
        }
    copy(s->plan, s->plan + M, (STEPS - 1) * M);
    for (int i = 0; is_solved && i < STEPS * M; i++)
        s->plan[i] = w->values[i / M * COLUMNS + Q + i % M] * SIZES[Q + i % M];
    return !is_solved ? DRSLS_LATE : is_passed ? DRSLS_RECOVERY : DRSLS_FEASIBLE;
}

/* Where limits conflict, the actuator's come first, then rates, the box, and polytopes. */
static void guard(const drsls_state *s, drsls_scratch *w, double *u) {
    const double *lower = s->limits[0], *upper = s->limits[1];
    double box[2][M], y[COLUMNS] = {0};
    for (int j = 0; j < COLUMNS; j++)
        w->bounds[0][j] = -NO_LIMIT, w->bounds[1][j] = IS_POLYTOPE[j] ? upper[j] / SIZES[j] : NO_LIMIT;
    for (int k = 0, j = Q; k < M; k++, j++) {
        double edges[] = {lower[j], upper[j]}, fall = 0, rise = 0, last = s->parameters[PREVIOUS + k];
        /* Later bounds narrow the range now, as the rates limit how fast they can be reached. */
        for (int i = COLUMNS + j; HAS_RATES && i < ROWS; i += COLUMNS) {
            edges[0] = fmax(edges[0], lower[i] - (rise += upper[i + M]));
            edges[1] = fmin(edges[1], upper[i] - (fall += lower[i + M]));
        }
        if (edges[0] > edges[1]) edges[0] = lower[j], edges[1] = upper[j];
        for (int side = 0; side < 2; side++) {
            if (HAS_RATES && s->knows_previous)
                edges[side] = clip(edges[side], last + lower[j + M], last + upper[j + M]);
            box[side][k] = clip(edges[side], CLIP[0][j], CLIP[1][j]);
            w->bounds[side][j] = box[side][k] / SIZES[j];
        }
        u[k] = clip(s->plan[k], box[0][k], box[1][k]);
    }
    if (HAS_POLYTOPE && solve(&NEAREST_QP, u, y, w, 0, 10 * COLUMNS) == SOLVED)
        for (int k = 0; k < M; k++) u[k] = clip(w->values[Q + k] * SIZES[Q + k], box[0][k], box[1][k]);
}

void drsls_init(drsls_controller *controller) { controller->state = EXPORTED; }

drsls_status drsls_step(drsls_controller *controller, const drsls_arguments *given, double *inputs) {
    drsls_state *s = &controller->state;
    double before[Q], *row = s->memory + ROW;
    int is_bad = take_arguments(s, given), has_row = s->has_stepped || HAS_WINDOW;
    if (IS_CURRENT && has_row) advance(s);
    if (IS_CURRENT) copy(row + Q + M, s->parameters + FORECAST, D);
    copy(before, s->measured, Q);
    if (IS_CURRENT || s->has_stepped) observe(s, given->readings), tally(s, before);
    if (!IS_CURRENT && has_row) advance(s);
    drsls_status status = plan(s, &controller->scratch);
    guard(s, &controller->scratch, inputs);
    copy(s->parameters + PREVIOUS, inputs, M), copy(row + Q, inputs, M);
    copy(row + Q + M, s->parameters + FORECAST, D);
    s->has_stepped = s->knows_previous = 1;
    return is_bad ? DRSLS_BAD_ARGUMENT : status;
}
