/* Preloaded, this fails each read of one page of one file with EIO until the page is written again,
   as btrfs does for data that has rotted. BAD_INODE and BAD_OFFSET say which. */
#define _GNU_SOURCE
#include <errno.h>
#include <stdlib.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <unistd.h>

static _Atomic int is_mended;

static int is_hit(int file, size_t length, off64_t offset) {
    struct stat status;
    off64_t bad = atoll(getenv("BAD_OFFSET"));
    return offset <= bad && bad < offset + (off64_t)length && fstat(file, &status) == 0 &&
           status.st_ino == strtoull(getenv("BAD_INODE"), NULL, 10);
}

ssize_t pread64(int file, void *buffer, size_t length, off64_t offset) {
    if (!is_mended && is_hit(file, length, offset)) {
        errno = EIO;
        return -1;
    }
    return syscall(SYS_pread64, file, buffer, length, offset);
}

ssize_t pwrite64(int file, const void *buffer, size_t length, off64_t offset) {
    is_mended |= is_hit(file, length, offset);
    return syscall(SYS_pwrite64, file, buffer, length, offset);
}
