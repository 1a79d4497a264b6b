/* What it takes for Criterion and the sanitizers to work together. */
#include <criterion/criterion.h>
#include <stdlib.h>

#if defined(UNDER_TSAN) && defined(__x86_64__)
/* Criterion shares memory with each test at the address 0x200000000000 + (rand_r() << 24). TSan reserves
 * all of that range but the part from 0x550000000000, so the dice are loaded to land there. */
int rand_r(unsigned *seed) {
    enum { FIRST_FREE_SLOT = 0x350000, SLOTS = 0x4000 };
    return FIRST_FREE_SLOT + (int)(++*seed % SLOTS);
}
#endif
