/* A model predictive controller with adaptive margins, exported by pyomo-drsls.
 * Signals are in their own units. A profile has DRSLS_STEPS rows, of which the first is now. */
#ifndef DRSLS_H
#define DRSLS_H
/* SIZES */
#ifndef DRSLS_MAX_ITERATIONS
#define DRSLS_MAX_ITERATIONS (10 * DRSLS_ROWS)
#endif

typedef enum {
    DRSLS_FEASIBLE,    /* the plan meets every limit */
    DRSLS_RECOVERY,    /* it passes one, and steers back */
    DRSLS_LATE,        /* none was found within DRSLS_MAX_ITERATIONS, so the last plan goes on */
    DRSLS_BAD_ARGUMENT /* one was not finite, left no room or did not apply, and was left out */
} drsls_status;

typedef struct {             /* Any may be NULL. Forecasts and references then move on by a step. */
    const double *readings;  /* OUTPUTS, with NaN for a missed one */
    const double *applied;   /* INPUTS that acted in the last step, if they were not ours */
    const double *forecast;  /* STEPS x DISTURBANCES */
    const double *reference; /* STEPS x OUTPUTS */
    const double *prices;    /* STEPS x (OUTPUTS + INPUTS), in place of the cost's own */
    const double *lower, *upper; /* STEPS x COLUMNS, with an infinity for no limit */
} drsls_arguments;

/* One side of a limit: its margin's factor and its counts; the last plan's bound and excess. */
typedef struct { double factor, readings, broken, spell, in_spell, bound, most, last; } drsls_tally;

typedef struct {
    drsls_tally tallies[2][DRSLS_COLUMNS]; /* lower, upper */
    double limits[2][DRSLS_ROWS], plan[DRSLS_STEPS * DRSLS_INPUTS], parameters[DRSLS_PARAMETERS];
    double memory[DRSLS_MEMORY], predicted[DRSLS_OUTPUTS], measured[DRSLS_OUTPUTS];
    double error_size[DRSLS_OUTPUTS], error_bias[DRSLS_OUTPUTS], multipliers[2][DRSLS_ROWS];
    int has_stepped, knows_previous, next_forecast, next_reference;
} drsls_state;

typedef struct {
    double bounds[2][DRSLS_ROWS], room[2][DRSLS_ROWS], free[DRSLS_ROWS], values[DRSLS_ROWS];
    double x[DRSLS_PARAMETERS], residual[DRSLS_ROWS], change[DRSLS_ROWS];
    double factor[DRSLS_ROWS * (DRSLS_ROWS + 1) / 2];
    int active[DRSLS_ROWS], sign[DRSLS_ROWS];
} drsls_scratch;

typedef struct { drsls_state state; drsls_scratch scratch; } drsls_controller;

/* Put the controller in the state in which it was exported. */
void drsls_init(drsls_controller *controller);
/* Write DRSLS_INPUTS inputs, which are within their limits whatever the status. OSQP works in
 * static arrays, so two steps must not run at once. */
drsls_status drsls_step(drsls_controller *controller, const drsls_arguments *given, double *inputs);
#endif
