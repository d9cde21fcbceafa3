/* Starts a program on an emulated Cortex-M7, and measures the stack that ctl_step takes. */
#include <stdint.h>
#include <stdio.h>

#include "ctl.h"

extern void _start(void);

static void reset(void)
{
    *(volatile uint32_t *)0xE000ED88 |= 0xFu << 20; /* switch the floating-point unit on */
    _start();
}

__attribute__((section(".vectors"), used))
static void (*const vectors[])(void) = {(void (*)(void))0x20010000, reset};

enum { WORDS = 4096, PAINT = 0x5AA55AA5 };
static int deepest;

int __real_ctl_step(ctl_state *, const double *, const double *, const double *, const double *, double *);

int __wrap_ctl_step(ctl_state *s, const double *y, const double *r, const double *applied,
    const double *d, double *u)
{
    volatile uint32_t *top;
    __asm__ volatile("mov %0, sp" : "=r"(top));
    for (int i = 1; i <= WORDS; i++) top[-i] = PAINT;
    int status = __real_ctl_step(s, y, r, applied, d, u);
    for (int i = deepest + 1; i <= WORDS; i++) deepest = top[-i] != PAINT ? i : deepest;
    return status;
}

__attribute__((destructor)) static void report(void) { printf("stack: %d bytes\n", 4 * deepest); }
