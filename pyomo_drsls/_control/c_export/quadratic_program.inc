enum { FAILED, CONFLICT, SOLVED }; /* In a conflict, hard rows pass their bounds too. */
enum { WARM_ITERATIONS = 5, OSQP_ITERATIONS = 25, REFINEMENTS = 2 };

static double dot(const double *a, const double *b, int count) {
    double sum = 0;
    for (int i = 0; i < count; i++) sum += a[i] * b[i];
    return sum;
}

/* Polishing, which OSQP's embedded code lacks: solve exactly for the rows that y holds active,
 * and exchange one at a time until the optimality conditions hold. `relax` softens every row. */
static int polish(const qp *p, double *y, drsls_scratch *w, int iterations, double relax) {
    int n = p->size, count = 0, factored = 0, solves = 0, *active = w->active;
    for (int i = 0; i < p->rows; i++)
        if ((w->sign[i] = (y[i] > 0) - (y[i] < 0))) active[count++] = i;
    for (int k = 0; k < iterations; k++) {
        double step = 1, error = 0, worst = ROW_TOLERANCE, *change = w->change;
        int leaving = -1, entering = -1, outcome = SOLVED;
        for (int j = 0; j < n; j++) { /* A further solve of the same rows refines x itself. */
            if (solves < 2) w->x[j] = 0;
            for (int i = 0; i < count; i++)
                w->x[j] -= p->moved[active[i] * n + j] * (solves < 2 ? y[active[i]] : change[i]);
        }
        for (int i = 0; i < p->rows; i++) {
            double moved = dot(p->moved + i * n, w->x, n), *residual = w->residual + i;
            int side = w->sign[i] ? w->sign[i] > 0 : moved > w->room[1][i];
            *residual = moved - w->room[side][i] - (p->softness[i] + relax) * y[i];
            if (!p->softness[i] && relax * fabs(y[i]) > 1e-4) outcome = CONFLICT;
            if (!isfinite(w->values[i] = w->free[i] + moved)) return FAILED;
            if (w->sign[i]) error = fmax(error, fabs(*residual));
            else if ((2 * side - 1) * *residual > worst) worst = fabs(*residual), entering = i;
        }
        if (error <= ROW_TOLERANCE || solves > REFINEMENTS) {
            if (error > 1e3 * ROW_TOLERANCE) return FAILED;
            if (entering < 0) return outcome;
            w->sign[entering] = w->residual[entering] > 0 ? 1 : -1;
            active[count++] = entering, solves = 0;
        }
        for (int i = 0; i < count; i++) { /* Cholesky's method. A dependent row gets a small pivot. */
            const double *gram = p->gram + active[i] * p->rows, own = gram[active[i]] + relax;
            double *row = w->factor + i * (i + 1) / 2, *other = w->factor;
            for (int j = 0; i >= factored && j < i; other += ++j)
                row[j] = (gram[active[j]] - dot(row, other, j)) / other[j];
            row[i] = sqrt(fmax(own + p->softness[active[i]] - dot(row, row, i), 1e-15 * (own + 1)));
            change[i] = (w->residual[active[i]] - dot(row, change, i)) / row[i];
        }
        for (int i = count - 1; i >= 0; i--) { /* The step stops where a multiplier reaches zero. */
            const double *row = w->factor + i * (i + 1) / 2, now = y[active[i]];
            change[i] /= row[i];
            for (int j = 0; j < i; j++) change[j] -= row[j] * change[i];
            if (w->sign[active[i]] * change[i] < 0 && -now / change[i] < step)
                step = -now / change[i], leaving = i;
        }
        for (int i = 0; i < count; i++) y[active[i]] += step * change[i];
        factored = count, solves++;
        if (leaving < 0) continue;
        y[active[leaving]] = w->sign[active[leaving]] = solves = 0, factored = leaving;
        memmove(active + leaving, active + leaving + 1, (--count - leaving) * sizeof *active);
    }
    return FAILED;
}

/* x and the rows' values, within w->bounds from `first` on. Polishing starts from the last
 * multipliers y. If they are not soon mended, it starts from OSQP's. At last it relaxes. */
static int solve(const qp *p, const double *known, double *y, drsls_scratch *w, int first, int cap) {
    for (int i = 0; i < p->rows; i++) {
        w->free[i] = dot(p->free + i * p->parameters, known, p->parameters);
        for (int k = 0; k < 2; k++) w->room[k][i] = w->bounds[k][first + i] - w->free[i];
    }
    if (polish(p, y, w, cap < WARM_ITERATIONS ? cap : WARM_ITERATIONS, 0)) return SOLVED;
    const double *found = p->osqp->solution->y;
    p->osqp->settings->max_iter = OSQP_ITERATIONS;
    osqp_update_data_vec(p->osqp, NULL, w->room[0], w->room[1]), osqp_solve(p->osqp);
    for (int i = 0; i < p->rows; i++) y[i] = fabs(found[i]) > ROW_TOLERANCE ? found[i] : 0;
    if (has_solution(p->osqp->info) && polish(p, y, w, cap, 0)) return SOLVED;
    return polish(p, memset(y, 0, p->rows * sizeof *y), w, cap, 1e-9);
}
