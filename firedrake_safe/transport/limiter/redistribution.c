/* One round in which nodes hand the mass that they cannot hold to their neighbours, and its adjoint.
 *
 * All offers are made before any is taken, so the result does not depend on the order of the nodes.
 * room[2 j] is the mass that node j will take, and room[2 j + 1] the mass that it will give.
 *
 * If there is a `log`, a function writes the nodes that it has changed into `changed`, and two numbers for
 * each into the log. From those its adjoint undoes it. There, d_x is the gradient in x.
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
          const double *room, double *offered, double *excesses, int32_t *changed, double *log,
          double negligible)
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
        if (log)
            changed[count] = i, log[2 * count] = excess, log[2 * count + 1] = total;
        count++;
    }
    return count;
}

/* Take what is offered as far as there is room, and return how many nodes had an offer. */
int take(int64_t nodes, const double *mass, const double *lower, const double *upper, double *room,
         double *offered, double *values, double *excesses, int32_t *changed, double *log)
{
    int count = 0;
    for (int64_t j = 0; j < nodes; j++) {
        if (offered[j] == 0)
            continue;
        if (log)
            changed[count] = j, log[2 * count] = offered[j], log[2 * count + 1] = values[j];
        count++;
        const double taken = fmax(-room[2 * j + 1], fmin(offered[j], room[2 * j]));
        excesses[j] += offered[j] - taken;
        offered[j] = 0;
        if (taken != 0) {
            /* A node that is filled must be on its bound exactly: GROWTH would blow up any round-off. */
            const double bound = taken > 0 ? upper[j] : lower[j], distance = fabs(bound - values[j]);
            values[j] = fabs(taken) >= mass[j] * distance ? bound : values[j] + taken / mass[j];
            values[j] = fmax(lower[j], fmin(values[j], upper[j]));
            find_room(mass[j], upper[j] - values[j], values[j] - lower[j], room + 2 * j);
        }
    }
    return count;
}

/* Pass d_room on to d_node, which holds the gradients in the mass, the two bounds and the value.
 * A node without room is at a switch, and is taken to stay without. */
static inline void undo_room(double mass, double above, double below, double *d_room, double *d_node)
{
    if (mass > 0 && above > 0 && below > 0) {
        const int up = above < GROWTH * below, down = below < GROWTH * above;
        const double d_above = mass * (up * d_room[0] + !down * GROWTH * d_room[1]);
        const double d_below = mass * (down * d_room[1] + !up * GROWTH * d_room[0]);
        d_node[0] += d_room[0] * fmin(above, GROWTH * below) + d_room[1] * fmin(below, GROWTH * above);
        d_node[1] -= d_below, d_node[2] += d_above, d_node[3] += d_below - d_above;
    }
    d_room[0] = d_room[1] = 0;
}

void undo_begin(int64_t nodes, const double *mass, const double *lower, const double *upper,
                const double *values, double *d_room, double *d_nodes)
{
    for (int64_t j = 0; j < nodes; j++)
        undo_room(mass[j], upper[j] - values[j], values[j] - lower[j], d_room + 2 * j, d_nodes + 4 * j);
}

void undo_offer(const int64_t *starts, const int32_t *neighbours, const double *room, const double *d_offered,
                double *d_room, double *d_excesses, const int32_t *changed, const double *log, int64_t count)
{
    for (int64_t n = 0; n < count; n++) {
        const int64_t i = changed[n], first = starts[i], end = starts[i + 1];
        const double excess = log[2 * n], total = log[2 * n + 1], *rooms = room + (excess < 0);
        const int fits = total > fabs(excess);
        /* The mean of d_offered, with the weights by which more excess would be shared out. */
        double mean = 0;
        for (int64_t k = first; k < end; k++)
            mean += d_offered[neighbours[k]] * (fits ? rooms[2 * (int64_t)neighbours[k]] : 1);
        mean /= fits ? total : end - first;
        const double part = fits ? excess / total : copysign(1, excess);
        for (int64_t k = first; k < end; k++)
            d_room[2 * (int64_t)neighbours[k] + (excess < 0)] += part * (d_offered[neighbours[k]] - mean);
        d_excesses[i] = mean;
    }
}

void undo_take(const double *mass, const double *lower, const double *upper, double *room, double *values,
               double *d_room, double *d_nodes, double *d_offered, const double *d_excesses,
               const int32_t *changed, const double *log, int64_t count)
{
    for (int64_t n = 0; n < count; n++) {
        const int64_t j = changed[n];
        const double offered = log[2 * n];
        double *d_node = d_nodes + 4 * j;
        undo_room(mass[j], upper[j] - values[j], values[j] - lower[j], d_room + 2 * j, d_node);
        values[j] = log[2 * n + 1];
        find_room(mass[j], upper[j] - values[j], values[j] - lower[j], room + 2 * j);
        const double taken = fmax(-room[2 * j + 1], fmin(offered, room[2 * j]));
        d_offered[j] = d_excesses[j];
        if (taken == 0)
            continue;
        const double d_taken = d_node[3] / mass[j] - d_excesses[j];
        d_node[0] -= d_node[3] * taken / mass[j] / mass[j];
        if (taken == offered)
            d_offered[j] += d_taken;
        else
            d_room[2 * j + (offered < 0)] += offered < 0 ? -d_taken : d_taken;
    }
}
