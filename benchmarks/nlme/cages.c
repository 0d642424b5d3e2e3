/* self-limited-prey, as deSolve takes compiled equations. */
static double p[5]; /* alpha, beta, gamma, delta, K */

void take(void (*copy)(int *, double *)) {
    int count = 5;
    copy(&count, p);
}

void rates(int *states, double *t, double *y, double *dy, double *out, int *sizes) {
    dy[0] = (p[0] * (1 - y[0] / p[4]) - p[1] * y[1]) * y[0];
    dy[1] = (p[3] * y[0] - p[2]) * y[1];
}
