/* Preloaded, it sends the process KILL_WITH just before its KILL_AT-th call that makes something last. */
#define _GNU_SOURCE
#include <signal.h>
#include <stdlib.h>
#include <fcntl.h>
#include <sys/syscall.h>
#include <unistd.h>

static void step(void) {
    static int calls;
    if (__atomic_add_fetch(&calls, 1, __ATOMIC_SEQ_CST) == atoi(getenv("KILL_AT"))) {
        kill(getpid(), atoi(getenv("KILL_WITH")));
        sleep(1);
    }
}

int fsync(int file) { step(); return syscall(SYS_fsync, file); }
int fdatasync(int file) { step(); return syscall(SYS_fdatasync, file); }
int rename(const char *from, const char *to) { step(); return syscall(SYS_renameat2, AT_FDCWD, from, AT_FDCWD, to, 0); }
