/* What the guard, of which a process has one, shares with the run-time part of each library of user code. */

#include <setjmp.h>
#include <stddef.h>
#include <stdint.h>

enum { STOPPED = 1, FAILED = 2, FAULTED = 3, UNITS = 1000, NESTED_IO = 16 };
typedef void *Word;

/* One for each loaded copy of user code. A reentrant copy keeps its local arrays on the stack. */
typedef struct { int64_t identity, reentrant, kind, code; char message[480]; } Report;

/* The head of libgfortran's description of an I/O statement. */
typedef struct {
    int32_t flags, unit;
    const char *file;
    int32_t line;
    size_t message_length;
    char *message;
    int32_t *status;
} Statement;

/* One guarded call, with the READ and WRITE statements that it has begun. Each of those holds its unit's lock. */
typedef struct Frame {
    jmp_buf resume;
    Report *report;
    struct Frame *outer;
    int transfers;
    struct { Statement *statement; void (*finish)(Statement *); } transfer[NESTED_IO];
} Frame;

typedef struct {
    Frame *(*frame)(void);
    void (*escape)(int kind, int code, const char *format, ...);
    int64_t opened_by[UNITS]; /* the identity of the copy that opened each unit */
} Guard;
