/* Turns everything by which Fortran code would end the process into a return with a message:
 * STOP and its relatives, run-time and I/O errors, missing routines, and faults.
 *
 * User code is linked with --wrap for each __wrap_ function here. One copy of this library serves the process. */

#include <setjmp.h>
#include <signal.h>
#include <stdarg.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

enum { STOPPED = 1, FAILED = 2, FAULTED = 3 };

/* One for each loaded copy of user code. */
typedef struct { int64_t identity, kind, code; char message[488]; } Report;
typedef struct Frame { jmp_buf resume; Report *report; struct Frame *outer; } Frame;
typedef void *Word;

static __thread Frame *frame;
static __thread int unfinished_io;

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
    report->kind = kind;
    report->code = code;
    _longjmp(frame->resume, 1);
}

#define GUARDED(report, statement, failure)      \
    Frame own;                                   \
    own.report = report;                         \
    own.outer = frame;                           \
    if (_setjmp(own.resume)) {                   \
        frame = own.outer;                       \
        return failure;                          \
    }                                            \
    frame = &own;                                \
    statement;                                   \
    frame = own.outer;

/* Calls a routine with up to 20 arguments; those that it does not take are harmless. */
Word nbminimax_call(Report *report, Word (*routine)(Word, ...), Word *a) {
    typedef Word Twenty(Word, Word, Word, Word, Word, Word, Word, Word, Word, Word,
                        Word, Word, Word, Word, Word, Word, Word, Word, Word, Word);
    GUARDED(report, Word result = ((Twenty *)routine)(a[0], a[1], a[2], a[3], a[4], a[5], a[6], a[7], a[8], a[9], a[10],
                                                      a[11], a[12], a[13], a[14], a[15], a[16], a[17], a[18], a[19]), NULL)
    return result;
}

/* Runs a sweep, in the calling convention of kernels. */
int32_t nbminimax_sweep(Word result, Word exception, Report *report,
                        int32_t (*sweep)(Word, Word, Word, Word, Word, Word, Word, Word, Word, Word),
                        Word source, Word first, Word last, Word part, Word x, Word n, Word out, Word size) {
    GUARDED(report, int32_t status = sweep(result, exception, source, first, last, part, x, n, out, size), 1)
    return status;
}

void nbminimax_missing(const char *name) { escape(FAILED, 2, "a call to %s, which no supplied file defines", name); }
void nbminimax_abandon(void) { escape(FAILED, 2, "the solver gave up"); }

void _gfortran_flush_i4(int32_t *);
void nbminimax_flush(void) {
    if (!unfinished_io) _gfortran_flush_i4(NULL); /* an abandoned statement still holds its unit's lock */
}

/* STOP and run-time errors */

void __wrap__gfortran_stop_string(const char *text, size_t n) { escape(STOPPED, 0, "STOP %.*s", (int)n, n ? text : ""); }
void __wrap__gfortran_stop_numeric(int code) { escape(STOPPED, code, "STOP %d", code); }
void __wrap__gfortran_error_stop_string(const char *text, size_t n) { escape(STOPPED, 1, "ERROR STOP %.*s", (int)n, n ? text : ""); }
void __wrap__gfortran_error_stop_numeric(int code) { escape(STOPPED, code, "ERROR STOP %d", code); }
void __wrap__gfortran_exit_i4(int32_t *code) { escape(STOPPED, code ? *code : 0, "CALL EXIT"); }
void __wrap__gfortran_abort(void) { escape(FAILED, 2, "CALL ABORT"); }
void __wrap__gfortran_pause_string(void) { escape(FAILED, 2, "PAUSE"); }
void __wrap__gfortran_pause_numeric(void) { escape(FAILED, 2, "PAUSE"); }
void __wrap__gfortran_os_error(const char *text) { escape(FAILED, 2, "a run-time error: %s", text); }

#define FORMAT(text, format)                     \
    char text[400];                              \
    va_list values;                              \
    va_start(values, format);                    \
    vsnprintf(text, sizeof text, format, values); \
    va_end(values);

void __wrap__gfortran_runtime_error(const char *format, ...) {
    FORMAT(text, format)
    escape(FAILED, 2, "a run-time error: %s", text);
}

void __wrap__gfortran_runtime_error_at(const char *where, const char *format, ...) {
    FORMAT(text, format)
    escape(FAILED, 2, "a run-time error: %s (%s)", text, where);
}
void __wrap__gfortran_os_error_at(const char *, const char *, ...) __attribute__((alias("__wrap__gfortran_runtime_error_at")));

/* Input and output. libgfortran exits by itself on an error, unless the statement has IOSTAT=: so we lend it one. */

typedef struct {
    int32_t flags, unit;
    const char *file;
    int32_t line;
    size_t message_length;
    char *message;
    int32_t *status;
} Statement;
enum { OUTCOME = 3, HAS_ERR = 1 << 2, HAS_IOSTAT = 1 << 5, HAS_IOMSG = 1 << 6, UNITS = 1000 };

static __thread int32_t io_status;
static __thread char io_message[256];

static void begin_io(Statement *s) {
    unfinished_io++;
    if (s->flags & HAS_IOSTAT) return;
    io_status = 0;
    s->status = &io_status;
    s->flags |= HAS_IOSTAT;
    if (s->flags & HAS_IOMSG) return;
    s->message = io_message;
    s->message_length = sizeof io_message - 1;
    s->flags |= HAS_IOMSG;
}

static void end_io(Statement *s) {
    int outcome = s->flags & OUTCOME, length = sizeof io_message - 1; /* 1, 2 and 3 go with ERR=, END= and EOR= */
    unfinished_io--;
    if (s->status != &io_status || !outcome || s->flags & HAS_ERR << (outcome - 1)) return;
    while (length && io_message[length - 1] == ' ') length--;
    escape(FAILED, 2, "an I/O error: %.*s (line %d of %s)", length, io_message, s->line, s->file);
}

#define TRANSFER(name)                                                                           \
    void _gfortran_st_##name(Statement *), _gfortran_st_##name##_done(Statement *);              \
    void __wrap__gfortran_st_##name(Statement *s) { begin_io(s); _gfortran_st_##name(s); }       \
    void __wrap__gfortran_st_##name##_done(Statement *s) { _gfortran_st_##name##_done(s); end_io(s); }
#define SINGLE(name)                       \
    void _gfortran_st_##name(Statement *); \
    void __wrap__gfortran_st_##name(Statement *s) { begin_io(s); _gfortran_st_##name(s); end_io(s); }

TRANSFER(read) TRANSFER(write) SINGLE(close) SINGLE(rewind) SINGLE(backspace) SINGLE(endfile)

/* Units belong to the process, but each copy of user code expects to find its own closed. */
void _gfortran_st_open(Statement *);
void __wrap__gfortran_st_open(Statement *s) {
    static int64_t opened_by[UNITS];
    if (frame && s->unit >= 0 && s->unit < UNITS) {
        struct { Statement statement; Word rest[4]; } closing = {{0, s->unit, s->file, s->line}};
        if (opened_by[s->unit] && opened_by[s->unit] != frame->report->identity) __wrap__gfortran_st_close(&closing.statement);
        opened_by[s->unit] = frame->report->identity;
    }
    begin_io(s);
    _gfortran_st_open(s);
    end_io(s);
}

/* Faults. Outside user code they go to whoever handled them before. */

static struct sigaction before[NSIG];

static void on_fault(int signal) {
    if (frame) escape(FAULTED, 2, signal == SIGFPE ? "an arithmetic fault, such as an integer division by zero" : "an access outside its arrays");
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
