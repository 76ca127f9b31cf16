/* Linked into every library of user code, where it takes the place of those parts of libgfortran that end the process.
 * Its symbols are hidden, so no other code sees them, and the linker needs no special option. */

#define _GNU_SOURCE
#include <dlfcn.h>
#include <stdarg.h>
#include <stdio.h>

#include "_guard.h"

Guard *nbminimax_host;               /* Python sets these two */
int32_t (*nbminimax_solver)(Word *);

void _gfortran_set_args(int, char **);
void *nbminimax_needs = _gfortran_set_args; /* keeps libgfortran among the dependencies, for dlsym */

#pragma GCC visibility push(hidden)

#define escape nbminimax_host->escape

void nbminimax_missing(const char *what) { escape(FAILED, 2, "a call to %s", what); }
void nbminimax_enter_(Word *words) { if (nbminimax_solver(words)) escape(FAILED, 2, "the solver gave up"); }

/* STOP and run-time errors */

void _gfortran_stop_string(const char *text, size_t n) { escape(STOPPED, 0, "STOP %.*s", (int)n, n ? text : ""); }
void _gfortran_stop_numeric(int code) { escape(STOPPED, code, "STOP %d", code); }
void _gfortran_error_stop_string(const char *text, size_t n) { escape(STOPPED, 1, "ERROR STOP %.*s", (int)n, n ? text : ""); }
void _gfortran_error_stop_numeric(int code) { escape(STOPPED, code, "ERROR STOP %d", code); }
void _gfortran_exit_i4(int32_t *code) { escape(STOPPED, code ? *code : 0, "CALL EXIT"); }
void _gfortran_exit_i8(int64_t *code) { escape(STOPPED, code ? *code : 0, "CALL EXIT"); }
void _gfortran_abort(void) { escape(FAILED, 2, "CALL ABORT"); }
void _gfortran_pause_string(void) { escape(FAILED, 2, "PAUSE"); }
void _gfortran_pause_numeric(void) { escape(FAILED, 2, "PAUSE"); }
void _gfortran_os_error(const char *text) { escape(FAILED, 2, "a run-time error: %s", text); }

#define FORMAT(text, format)                      \
    char text[400];                               \
    va_list values;                               \
    va_start(values, format);                     \
    vsnprintf(text, sizeof text, format, values); \
    va_end(values);

void _gfortran_runtime_error(const char *format, ...) {
    FORMAT(text, format)
    escape(FAILED, 2, "a run-time error: %s", text);
}

#define ERROR_AT(name)                                               \
    void name(const char *where, const char *format, ...) {          \
        FORMAT(text, format)                                         \
        escape(FAILED, 2, "a run-time error: %s (%s)", text, where); \
    }
ERROR_AT(_gfortran_runtime_error_at) ERROR_AT(_gfortran_os_error_at)

/* Input and output. libgfortran exits by itself on an error, unless the statement has IOSTAT=: so we lend it one. */

enum { OUTCOME = 3, HAS_ERR = 1 << 2, HAS_IOSTAT = 1 << 5, HAS_IOMSG = 1 << 6, HAS_CHILDREN = 1 << 26 };
typedef void Action(Statement *);

#define REAL(name) ({ static void *found; found ? found : (found = dlsym(RTLD_NEXT, "_gfortran_" #name)); })

static __thread int32_t io_status;
static __thread char io_message[256];

static void begin_io(Statement *s) {
    Frame *frame = nbminimax_host->frame();
    for (int i = 0; frame && i < frame->transfers; i++) { /* libgfortran would wait for ever for the unit's lock */
        Statement *outer = frame->transfer[i].statement;
        if (outer->unit == s->unit && s->unit != -1 && s->unit != -2 && !(outer->flags & HAS_CHILDREN))
            escape(FAILED, 2, "I/O on unit %d within other I/O on it (line %d of %s)", s->unit, s->line, s->file);
    }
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
    if (s->status != &io_status || !outcome || s->flags & HAS_ERR << (outcome - 1)) return;
    while (length && io_message[length - 1] == ' ') length--;
    escape(FAILED, 2, "an I/O error: %.*s (line %d of %s)", length, io_message, s->line, s->file);
}

static void single(Statement *s, Action *action) { begin_io(s), action(s), end_io(s); }

static void begin_transfer(Statement *s, Action *begin, Action *finish) {
    Frame *frame = nbminimax_host->frame();
    begin_io(s), begin(s);
    if (!frame || frame->transfers == NESTED_IO) return;
    frame->transfer[frame->transfers].statement = s;
    frame->transfer[frame->transfers++].finish = finish;
}

static void end_transfer(Statement *s, Action *finish) {
    Frame *frame = nbminimax_host->frame();
    if (frame && frame->transfers && frame->transfer[frame->transfers - 1].statement == s) frame->transfers--;
    finish(s), end_io(s);
}

#define TRANSFER(name)                                                                                     \
    void _gfortran_st_##name(Statement *s) { begin_transfer(s, REAL(st_##name), REAL(st_##name##_done)); } \
    void _gfortran_st_##name##_done(Statement *s) { end_transfer(s, REAL(st_##name##_done)); }
#define SINGLE(name) void _gfortran_st_##name(Statement *s) { single(s, REAL(st_##name)); }

TRANSFER(read) TRANSFER(write)
SINGLE(close) SINGLE(rewind) SINGLE(backspace) SINGLE(endfile) SINGLE(flush) SINGLE(inquire) SINGLE(wait_async)

void _gfortran_generate_error(Statement *s, int family, const char *text) {
    void (*generate)(Statement *, int, const char *) = REAL(generate_error);
    begin_io(s), generate(s, family, text), end_io(s);
}

/* Units belong to the process, but each copy of user code expects to find its own closed. */
void _gfortran_st_open(Statement *s) {
    Frame *frame = nbminimax_host->frame();
    if (frame && s->unit >= 0 && s->unit < UNITS) {
        int64_t *opener = nbminimax_host->opened_by + s->unit;
        struct { Statement statement; Word rest[4]; } closing = {{0, s->unit, s->file, s->line}};
        if (*opener && *opener != frame->report->identity) _gfortran_st_close(&closing.statement);
        *opener = frame->report->identity;
    }
    single(s, REAL(st_open));
}
