/* A step for each line, such as "20.4, nan; reference=21, 18; applied=3". A profile's last row
 * is held. A line of inputs goes to stdout, and any status but "feasible" to stderr. Unless
 * readings are current, the very first step has none, so its line is empty. */
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include "drsls.h"

enum { MOST = DRSLS_ROWS + DRSLS_STEPS * DRSLS_DISTURBANCES, Q = DRSLS_OUTPUTS, M = DRSLS_INPUTS };
static const char *NAMES[] = {"", "applied=", "forecast=", "reference=", "prices=", "lower=", "upper="};
static const int WIDTHS[] = {Q, M, DRSLS_DISTURBANCES, Q, Q + M, DRSLS_COLUMNS, DRSLS_COLUMNS};
static const char *STATUSES[] = {"", "recovery", "late", "an argument is bad, and was left out"};
static char line[256 * MOST];
static double values[7][MOST];
static drsls_controller controller;

int main(void) {
    drsls_init(&controller);
    for (long number = 1; fgets(line, sizeof line, stdin); number++) {
        const double *fields[7] = {0};
        double inputs[M];
        for (char *at = line, *end; *(at += strspn(at, " \t\r\n;")); ) {
            int k = 6, count = 0;
            while (strncmp(at, NAMES[k], strlen(NAMES[k]))) k--;
            int width = WIDTHS[k], rows = k < 2 ? 1 : DRSLS_STEPS, is_number = !fields[k];
            for (at += strlen(NAMES[k]); is_number && count < rows * width && (!count || *at == ',');) {
                at += count > 0, values[k][count++] = strtod(at, &end);
                is_number = end > at, at = end + strspn(end, " \t\r");
            }
            if (!is_number || !count || count % width || !(*at ? !!strchr(";\n", *at) : feof(stdin))) {
                fprintf(stderr, "line %ld: expected %s%d number(s) a row, in at most %d row(s)\n",
                        number, NAMES[k], width, rows);
                return 2;
            }
            for (; count < rows * width; count++) values[k][count] = values[k][count - width];
            fields[k] = values[k];
        }
        drsls_arguments given = {fields[0], fields[1], fields[2], fields[3], fields[4], fields[5], fields[6]};
        drsls_status status = drsls_step(&controller, &given, inputs);
        if (status) fprintf(stderr, "line %ld: %s\n", number, STATUSES[status]);
        for (int i = 0; i < M; i++) printf("%.17g%c", inputs[i], i + 1 < M ? ',' : '\n');
        fflush(stdout);
    }
    return 0;
}
