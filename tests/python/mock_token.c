/* A PKCS#11 module that passes every call to SoftHSM, but for the quirk that MOCK_QUIRK names.
   Like some vendors' modules it runs a thread of its own, and it logs its starts and ends to MOCK_LOG. */

#include <dlfcn.h>
#include <pthread.h>
#include <stdatomic.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

typedef unsigned long Word;
typedef Word (*Call)(Word, Word, Word, Word, Word);

/* The places of the functions in the list, and the return values, as the standard has them. */
enum { INITIALIZE = 0, FINALIZE = 1, OPEN_SESSION = 12, LOGIN = 18, FUNCTIONS = 68 };
enum { SESSION_COUNT = 0xb1, USER_ALREADY_LOGGED_IN = 0x100 };

typedef struct {
    unsigned char version[2];
    Call calls[FUNCTIONS];
} List;

static List real, mock;
static pthread_t thread;
static atomic_int is_running;

static int has(const char *quirk) {
    const char *chosen = getenv("MOCK_QUIRK");
    return chosen && strcmp(chosen, quirk) == 0;
}

static void note(const char *line) {
    FILE *log = fopen(getenv("MOCK_LOG"), "a");
    fputs(line, log);
    fclose(log);
}

static void *idle(void *unused) {
    while (is_running || has("lasting-thread"))
        usleep(100);
    return unused;
}

static Word initialize(Word a, Word b, Word c, Word d, Word e) {
    note("initialize\n");
    is_running = 1;
    pthread_create(&thread, NULL, idle, NULL);
    return real.calls[INITIALIZE](a, b, c, d, e);
}

static Word finalize(Word a, Word b, Word c, Word d, Word e) {
    note("finalize\n");
    is_running = 0;
    if (!has("lasting-thread"))
        pthread_join(thread, NULL);
    return real.calls[FINALIZE](a, b, c, d, e);
}

static Word open_session(Word a, Word b, Word c, Word d, Word e) {
    return has("busy") ? SESSION_COUNT : real.calls[OPEN_SESSION](a, b, c, d, e);
}

static Word login(Word a, Word b, Word c, Word d, Word e) {
    Word outcome = real.calls[LOGIN](a, b, c, d, e);
    return has("shared-login") ? USER_ALREADY_LOGGED_IN : outcome;
}

Word C_GetFunctionList(List **list) {
    Word (*get)(List **) = dlsym(dlopen(SOFTHSM, RTLD_NOW), "C_GetFunctionList");
    get(list);
    mock = real = **list;
    mock.calls[INITIALIZE] = initialize;
    mock.calls[FINALIZE] = finalize;
    mock.calls[OPEN_SESSION] = open_session;
    mock.calls[LOGIN] = login;
    *list = &mock;
    return 0;
}
