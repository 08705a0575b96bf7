/* One round in which nodes hand the mass that they cannot hold to their neighbours.
 *
 * All offers are made before any is taken, so the result does not depend on the order of the nodes.
 * share[2 j] is the mass that node j will take, and share[2 j + 1] the mass that it will give.
 */

typedef struct {
    int64_t nodes;
    const int64_t *starts;
    const int32_t *neighbours;
    const double *mass, *size, *lower, *upper;
    double *values, *excess, *share, *offered;
} Graph;

/* A node keeps away from a bound that it is close to by no more than this factor, so plateaus stay flat. */
#define GROWTH 8.0

static inline void set_shares(const Graph *g, int64_t j)
{
    double above = g->upper[j] - g->values[j], below = g->values[j] - g->lower[j];
    g->share[2 * j] = g->mass[j] > 0 ? g->mass[j] * fmin(above, GROWTH * below) : 0;
    g->share[2 * j + 1] = g->mass[j] > 0 ? g->mass[j] * fmin(below, GROWTH * above) : 0;
}

void begin(const Graph *g)
{
    for (int64_t j = 0; j < g->nodes; j++)
        set_shares(g, j);
}

/* Offer each excess above `negligible` times its node's size, and return how many there were. */
int offer(const Graph *g, double negligible)
{
    int count = 0;
    for (int64_t i = 0; i < g->nodes; i++) {
        double excess = g->excess[i];
        if (fabs(excess) <= negligible * g->size[i])
            continue;
        const double *share = g->share + (excess < 0);
        int64_t first = g->starts[i], end = g->starts[i + 1];
        double room = 0;
        for (int64_t k = first; k < end; k++)
            room += share[2 * (int64_t)g->neighbours[k]];
        /* What finds no room travels on, in all directions alike. */
        double part = room > fabs(excess) ? excess / room : copysign(1, excess);
        double rest = room > fabs(excess) ? 0 : (excess - part * room) / (end - first);
        for (int64_t k = first; k < end; k++)
            g->offered[g->neighbours[k]] += part * share[2 * (int64_t)g->neighbours[k]] + rest;
        g->excess[i] = 0;
        count++;
    }
    return count;
}

void take(const Graph *g)
{
    for (int64_t j = 0; j < g->nodes; j++) {
        double offered = g->offered[j];
        if (offered == 0)
            continue;
        g->offered[j] = 0;
        double taken = fmax(-g->share[2 * j + 1], fmin(offered, g->share[2 * j]));
        g->excess[j] += offered - taken;
        if (taken != 0) {
            g->values[j] = fmax(g->lower[j], fmin(g->values[j] + taken / g->mass[j], g->upper[j]));
            set_shares(g, j);
        }
    }
}
