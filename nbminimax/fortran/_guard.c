/* Calls user code so that whatever would end the process becomes a return with a message. */

#include <pthread.h>
#include <signal.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <ucontext.h>

#include "_guard.h"

enum { SIGNAL_STACK = 1 << 18, FENCE = 1 << 20, DEEP_STACK = 1 << 28, STACKS = SIGNAL_STACK + FENCE + DEEP_STACK };

static __thread Frame *frame;

static Frame *current_frame(void) { return frame; }

static _Noreturn void escape(int kind, int code, const char *format, ...) {
    Report last, *report = frame ? frame->report : &last;
    va_list values;
    va_start(values, format);
    vsnprintf(report->message, sizeof report->message, format, values);
    va_end(values);
    if (!frame) {
        fprintf(stderr, "%s\n", report->message);
        exit(kind == STOPPED ? code : 2);
    }
    while (frame->transfers) {
        int innermost = --frame->transfers;
        frame->transfer[innermost].finish(frame->transfer[innermost].statement);
    }
    report->kind = kind;
    report->code = code;
    _longjmp(frame->resume, 1);
}

Guard nbminimax_guard = {current_frame, escape};

/* Each thread has a stack on which to handle an overflow, and a deep one for reentrant code. Untouched pages are free. */

static __thread char *stacks;
static pthread_key_t owner;

static void free_stacks(void *own) {
    stack_t found, none = {.ss_flags = SS_DISABLE};
    if (!sigaltstack(NULL, &found) && found.ss_sp == own) sigaltstack(&none, NULL);
    munmap(own, STACKS);
}

__attribute__((constructor)) static void make_owner(void) { pthread_key_create(&owner, free_stacks); }

static void map_stacks(void) {
    char *own = mmap(NULL, STACKS, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0);
    stack_t found, ours = {.ss_sp = own, .ss_size = SIGNAL_STACK};
    if (own == MAP_FAILED) return;
    mprotect(own + SIGNAL_STACK, FENCE, PROT_NONE);
    if (!sigaltstack(NULL, &found) && found.ss_flags & SS_DISABLE) sigaltstack(&ours, NULL);
    pthread_setspecific(owner, stacks = own);
}

/* A routine gets 20 arguments; those that it does not take are harmless. */
typedef Word Routine(Word, Word, Word, Word, Word, Word, Word, Word, Word, Word,
                     Word, Word, Word, Word, Word, Word, Word, Word, Word, Word);
typedef struct { Report *report; Routine *routine; Word *arguments, result; } Call;

static void run(Call *call) {
    Frame own;
    Word *a = call->arguments;
    own.report = call->report, own.outer = frame, own.transfers = 0;
    if (!_setjmp(own.resume)) {
        frame = &own;
        call->result = call->routine(a[0], a[1], a[2], a[3], a[4], a[5], a[6], a[7], a[8], a[9], a[10], a[11], a[12],
                                     a[13], a[14], a[15], a[16], a[17], a[18], a[19]);
    }
    frame = own.outer;
}

static __thread Call *deep_call;
static void run_deep_call(void) { run(deep_call); }

static Word guarded(Call call) {
    ucontext_t here, there;
    if (!stacks) map_stacks();
    if (!call.report->reentrant || !stacks || deep_call) return run(&call), call.result;
    deep_call = &call;
    getcontext(&there);
    there.uc_stack = (stack_t){.ss_sp = stacks + SIGNAL_STACK + FENCE, .ss_size = DEEP_STACK};
    there.uc_link = &here;
    makecontext(&there, run_deep_call, 0);
    swapcontext(&here, &there);
    deep_call = NULL;
    return call.result;
}

Word nbminimax_call(Report *report, Routine *routine, Word *arguments) {
    return guarded((Call){report, routine, arguments, NULL});
}

/* Runs a sweep, in the calling convention of kernels. */
int32_t nbminimax_sweep(Word result, Word exception, Report *report, Routine *sweep,
                        Word source, Word first, Word last, Word part, Word x, Word n, Word out, Word size) {
    Word arguments[20] = {result, exception, source, first, last, part, x, n, out, size};
    return (intptr_t)guarded((Call){report, sweep, arguments, (Word)1});
}

/* Calls one routine of the user's, likewise. */
int32_t nbminimax_invoke(Word result, Word exception, Report *report, Routine *routine, Word *arguments, Word count) {
    report->kind = 0;
    guarded((Call){report, routine, arguments, NULL});
    return report->kind != 0;
}

void _gfortran_flush_i4(int32_t *);
void nbminimax_flush(void) {
    for (Frame *own = frame; own; own = own->outer)
        if (own->transfers) return;
    _gfortran_flush_i4(NULL);
}

/* Faults. Outside user code they go to whoever handled them before. */

static struct sigaction before[NSIG];

static void on_fault(int signal) {
    if (frame && signal == SIGFPE) escape(FAULTED, 2, "an arithmetic fault, such as an integer division by zero");
    if (frame) escape(FAULTED, 2, "an access outside its arrays, or a stack overflow");
    sigaction(signal, &before[signal], NULL);
    raise(signal);
}

void nbminimax_catch_faults(void) {
    static const int faults[] = {SIGSEGV, SIGBUS, SIGFPE};
    struct sigaction ours = {.sa_handler = on_fault, .sa_flags = SA_NODEFER | SA_ONSTACK}, found;
    for (int i = 0; i < 3; i++) {
        sigaction(faults[i], &ours, &found);
        if (found.sa_handler != on_fault) before[faults[i]] = found;
    }
}
