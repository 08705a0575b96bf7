/* The parts of a step that go unknown by unknown, or point by point. */

#include <stdint.h>

#define INLINE static inline __attribute__((always_inline))

/* So many blocks of one size. Plain ones hold the lower triangle of X; others hold X, and then R. */
typedef struct {
    int64_t size, is_plain, count, members, entries;
} Run;

double drift(int64_t count, double time, double *restrict u, const double *restrict rate) {
    for (int64_t i = 0; i < count; i++) u[i] += time * rate[i];
    return 0;
}

INLINE double kick_run(const int size, const int is_plain, const Run *run, double dt, double *restrict u,
                       double *restrict rate, double *restrict force) {
    const int32_t *restrict at = (const int32_t *)run->members;
    const double *restrict x = (const double *)run->entries;
    double total = 0;
    for (int64_t block = 0; block < run->count; block++) {
        double push[size], before[size], squares = 0;
#pragma GCC unroll 6
        for (int i = 0; i < size; i++) {
            push[i] = dt * force[at[i]];
            before[i] = rate[at[i]];
        }
#pragma GCC unroll 6
        for (int i = 0; i < size; i++) {
            double change = 0;
#pragma GCC unroll 6
            for (int j = 0; j < size; j++)
                change += is_plain ? x[i > j ? i * (i + 1) / 2 + j : j * (j + 1) / 2 + i] * push[j]
                                   : x[i * size + j] * push[j] + x[(size + i) * size + j] * before[j];
            const double after = before[i] - change;
            force[at[i]] = 0;
            rate[at[i]] = after;
            u[at[i]] += dt / 2 * after;
            squares += after * after;
        }
        total += squares;
        at += size;
        x += is_plain ? size * (size + 1) / 2 : 2 * size * size;
    }
    return total;
}

#define KICK(size) \
    (run->is_plain ? kick_run(size, 1, run, dt, u, rate, force) : kick_run(size, 0, run, dt, u, rate, force))

/* rate -= dt X force + R rate,  u += dt/2 rate,  force = 0.  Returns the sum of the squares of the rate. */
double kick(const Run *runs, int64_t count, double dt, double *u, double *rate, double *force) {
    double total = 0;
    for (const Run *run = runs; run < runs + count; run++)
        switch (run->size) { /* The usual sizes get loops of their own. */
        case 1: total += KICK(1); break;
        case 2: total += KICK(2); break;
        case 3: total += KICK(3); break;
        case 4: total += KICK(4); break;
        case 5: total += KICK(5); break;
        case 6: total += KICK(6); break;
        default: total += KICK(run->size);
        }
    return total;
}
