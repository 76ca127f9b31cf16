/* PMAXU, PSUMU and /STAT/ for an old driver program. Both hand their arguments to Python. */

#include <stdint.h>

typedef void *Word;

int32_t stat_[7] __attribute__((common));
int32_t (*nbminimax_solver)(Word *);
void nbminimax_abandon(void);

void pmaxu_(Word nf, Word na, Word ma, Word x, Word af, Word iag, Word jag, Word ipar, Word rpar, Word f, Word gmax,
            Word iext, Word ispas, Word iprnt, Word iterm) {
    Word words[] = {0, nf, na, ma, x, af, iag, jag, ipar, rpar, f, gmax, iext, ispas, iprnt, iterm};
    if (nbminimax_solver(words)) nbminimax_abandon();
}

void psumu_(Word nf, Word na, Word ma, Word x, Word af, Word iag, Word jag, Word ipar, Word rpar, Word f, Word gmax,
            Word ispas, Word iprnt, Word iterm) {
    pmaxu_(nf, na, ma, x, af, iag, jag, ipar, rpar, f, gmax, 0, ispas, iprnt, iterm);
}
