// psDPP for many AoI users on Gilbert-Elliott channels, vectorised by hand. Each lane is a replica.
//
// Usage: peer_crowd USERS SLOTS SEED
// It prints the CPU seconds of the loop, a count that keeps the histogram from being optimised away, and
// the mean age of each replica. The system is that of `crowds.py`.
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <time.h>

#ifdef __AVX512F__
#define LANES 16
#else
#define LANES 8
#endif
#define P11 0.85f
#define GOLDEN_RATIO 0x9e3779b9U

typedef int32_t Ints __attribute__((vector_size(4 * LANES)));
typedef uint32_t Words __attribute__((vector_size(4 * LANES)));
typedef float Floats __attribute__((vector_size(4 * LANES)));

typedef struct {
    Ints age, was_good, sum_of_ages;
    float p01;
    int32_t p01_threshold;
} User;

// Chris Wellons' integer hash "lowbias32". It is cheaper than any generator that passes BigCrush.
static inline Words hash(Words x) {
    x = (x ^ x >> 16) * 0x7feb352dU;
    x = (x ^ x >> 15) * 0x846ca68bU;
    return x ^ x >> 16;
}

static inline Ints where(Ints mask, Ints yes, Ints no) { return (mask & yes) | (~mask & no); }
static inline int32_t threshold(double p) { return p * 2147483648.0; }

int main(int argc, char **argv) {
    const int users = atoi(argv[1]), slots = atoi(argv[2]), seed = atoi(argv[3]), cap = 10 * users;
    const Ints zero = {0};
    const Floats float_zero = {0};
    User *all_users = aligned_alloc(64, users * sizeof(User));
    int32_t *ages_at_attempts = calloc((size_t)users * (cap + 1), sizeof(int32_t));
    for (int i = 0; i < users; i++) {
        float p01 = 0.2f + 0.5f * i / (users - 1);
        all_users[i] = (User){zero, ~zero, zero, p01, threshold(p01)};
    }
    Words key;
    for (int lane = 0; lane < LANES; lane++) key[lane] = GOLDEN_RATIO * (seed * LANES + lane + 1);
    key = hash(key);

    Ints sender = zero - 1;
    clock_t began = clock();
    for (int slot = 0; slot < slots; slot++) {
        Ints best_priority = zero, next_sender = zero;
        for (int i = 0; i < users; i++) {  // One pass steps a user, and ranks it for the next slot.
            User *user = all_users + i;
            Ints draw = (Ints)(hash(key + (uint32_t)(slot * users + i) * GOLDEN_RATIO) >> 1);
            Ints is_good = draw < where(user->was_good, zero + threshold(P11), zero + user->p01_threshold);
            Ints age = where(is_good & (sender == i), zero + 1, user->age - (user->age < cap));
            Floats success = (Floats)where(is_good, (Ints)(float_zero + P11), (Ints)(float_zero + user->p01));
            // Positive floats are in the same order as their bits.
            Ints priority = (Ints)(success * __builtin_convertvector(age, Floats));
            Ints is_best = priority > best_priority;
            next_sender = where(is_best, zero + i, next_sender);
            best_priority = where(is_best, priority, best_priority);
            user->age = age;
            user->was_good = is_good;
            user->sum_of_ages += age;
        }
        sender = next_sender;
        for (int lane = 0; lane < LANES; lane++)
            ages_at_attempts[(size_t)sender[lane] * (cap + 1) + all_users[sender[lane]].age[lane]]++;
    }
    printf("%f %d", (double)(clock() - began) / CLOCKS_PER_SEC, ages_at_attempts[users]);
    for (int lane = 0; lane < LANES; lane++) {
        double sum = 0;
        for (int i = 0; i < users; i++) sum += (uint32_t)all_users[i].sum_of_ages[lane];
        printf(" %f", sum / users / slots);
    }
    printf("\n");
}
