/* One round in which nodes hand the mass that they cannot hold to their neighbours.
 *
 * All offers are made before any is taken, so the result does not depend on the order of the nodes.
 * room[2 j] is the mass that node j will take, and room[2 j + 1] the mass that it will give.
 */

#include "../../_backend/c/types.h"

/* A node keeps away from a bound that it is close to by no more than this factor, so plateaus stay flat. */
#define GROWTH 8.0

static inline void find_room(double mass, double above, double below, double *room)
{
    room[0] = mass > 0 ? mass * fmin(above, GROWTH * below) : 0;
    room[1] = mass > 0 ? mass * fmin(below, GROWTH * above) : 0;
}

void begin(int64_t nodes, const double *mass, const double *lower, const double *upper, double *room,
           const double *values)
{
    for (int64_t j = 0; j < nodes; j++)
        find_room(mass[j], upper[j] - values[j], values[j] - lower[j], room + 2 * j);
}

/* Offer each excess above `negligible` times its node's size, and return how many there were. */
int offer(int64_t nodes, const int64_t *starts, const int32_t *neighbours, const double *size,
          const double *room, double *offered, double *excesses, double negligible)
{
    int count = 0;
    for (int64_t i = 0; i < nodes; i++) {
        const double excess = excesses[i], *rooms = room + (excess < 0);
        if (fabs(excess) <= negligible * size[i])
            continue;
        const int64_t first = starts[i], end = starts[i + 1];
        double total = 0;
        for (int64_t k = first; k < end; k++)
            total += rooms[2 * (int64_t)neighbours[k]];
        /* What finds no room travels on, in all directions alike. */
        const double part = total > fabs(excess) ? excess / total : copysign(1, excess);
        const double rest = total > fabs(excess) ? 0 : (excess - part * total) / (end - first);
        for (int64_t k = first; k < end; k++)
            offered[neighbours[k]] += part * rooms[2 * (int64_t)neighbours[k]] + rest;
        excesses[i] = 0;
        count++;
    }
    return count;
}

void take(int64_t nodes, const double *mass, const double *lower, const double *upper, double *room,
          double *offered, double *values, double *excesses)
{
    for (int64_t j = 0; j < nodes; j++) {
        if (offered[j] == 0)
            continue;
        const double taken = fmax(-room[2 * j + 1], fmin(offered[j], room[2 * j]));
        excesses[j] += offered[j] - taken;
        offered[j] = 0;
        if (taken != 0) {
            values[j] = fmax(lower[j], fmin(values[j] + taken / mass[j], upper[j]));
            find_room(mass[j], upper[j] - values[j], values[j] - lower[j], room + 2 * j);
        }
    }
}
