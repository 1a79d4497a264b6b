#include "persist/directory.h"

#include <dirent.h>
#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>
#include <stdio.h>
#include <string.h>
#include <sys/file.h>
#include <sys/stat.h>
#include <unistd.h>

#include "base/buffer.h"
#include "base/clock.h"
#include "base/log.h"

#define JOURNAL_PREFIX "journal-"

enum { DIRECTORY_MODE = 0700, FILE_MODE = 0600 };

struct file_name journal_name(uint64_t generation) {
    struct file_name name;
    snprintf(name.text, sizeof name.text, JOURNAL_PREFIX "%" PRIu64, generation);
    return name;
}

static bool fail_on_path(const char *verb, const char *path, struct failure *failure) {
    return failure_set(failure, "cannot %s the data directory %s: %s", verb, path, strerror(errno));
}

bool directory_fail(const struct directory *directory, const char *verb, const char *name,
                    struct failure *failure) {
    return failure_set(failure, "cannot %s %s/%s: %s", verb, directory->path, name, strerror(errno));
}

bool directory_open(struct directory *directory, const char *path, struct failure *failure) {
    *directory = (struct directory){.fd = open(path, O_RDONLY | O_DIRECTORY | O_CLOEXEC)};
    if (directory->fd >= 0) directory->path = strdup(path);
    if (directory->path) return true;
    fail_on_path("open", path, failure);
    directory_close(directory);
    return false;
}

void directory_close(struct directory *directory) {
    if (directory->fd >= 0) close(directory->fd);
    free(directory->path);
    *directory = (struct directory){.fd = -1};
}

/* Like mkdir -p. */
static bool make_directories(const char *path) {
    char *partial = strdup(path);
    if (!partial) return false;
    for (char *slash = strchr(partial, '/'); slash; slash = strchr(slash + 1, '/')) {
        *slash = '\0';
        (void)mkdir(partial, DIRECTORY_MODE); /* if this fails and matters, the last mkdir fails too */
        *slash = '/';
    }
    free(partial);
    return mkdir(path, DIRECTORY_MODE) == 0 || errno == EEXIST;
}

/* Makes a new directory's name durable, if the daemon has the right to open the parent. */
static void sync_parent(const struct directory *directory) {
    int parent = openat(directory->fd, "..", O_RDONLY | O_DIRECTORY | O_CLOEXEC);
    if (parent < 0) return;
    (void)fsync(parent);
    close(parent);
}

bool directory_claim(struct directory *directory, const char *path, struct failure *failure) {
    *directory = (struct directory){.fd = -1};
    bool is_new = access(path, F_OK) != 0;
    if (is_new && !make_directories(path)) return fail_on_path("create", path, failure);
    if (!directory_open(directory, path, failure)) return false;
    if (is_new) sync_parent(directory);

    /* The lock is on the directory itself: it needs no free space, and leaves no file behind. */
    if (flock(directory->fd, LOCK_EX | LOCK_NB) == 0) return true;
    if (errno == EWOULDBLOCK) {
        failure_set(failure, "the data directory %s is in use by another mayfly; give each its own data_dir",
                    path);
    } else {
        fail_on_path("lock", path, failure);
    }
    directory_close(directory);
    return false;
}

/* If stat fails for another reason than a missing path, assume that the directory is still there. */
bool directory_is_at_its_path(const struct directory *directory) {
    struct stat own, named;
    if (stat(directory->path, &named) != 0) return errno != ENOENT && errno != ENOTDIR;
    return fstat(directory->fd, &own) == 0 && own.st_nlink > 0 && own.st_dev == named.st_dev &&
           own.st_ino == named.st_ino;
}

bool directory_lacks(const struct directory *directory, const char *name) {
    struct stat status;
    return fstatat(directory->fd, name, &status, AT_SYMLINK_NOFOLLOW) != 0 && errno == ENOENT;
}

int64_t directory_changed_ns(const struct directory *directory, const char *name) {
    struct stat status;
    if (fstatat(directory->fd, name, &status, 0) != 0) return 0;
    return (int64_t)status.st_ctim.tv_sec * MS_PER_SECOND * NS_PER_MS + status.st_ctim.tv_nsec;
}

bool directory_check_writable(const struct directory *directory, struct failure *failure) {
    int fd = directory_create(directory, UNFINISHED_SNAPSHOT_NAME, failure);
    int error = fd < 0 || write(fd, "", 1) < 0 ? errno : 0;
    if (fd >= 0) {
        close(fd);
        directory_remove(directory, UNFINISHED_SNAPSHOT_NAME);
    }
    return !error || failure_set(failure, "user %u cannot write to the data directory %s: %s", geteuid(),
                                 directory->path, strerror(error));
}

/* The busy mark is an fcntl lock, and independent of the flock in directory_claim. A probe can test such a
 * lock without taking it, so a probe never keeps a daemon from starting. */
void directory_mark_busy(const struct directory *directory, bool is_busy) {
    (void)fcntl(directory->fd, F_OFD_SETLK, &(struct flock){.l_type = is_busy ? F_RDLCK : F_UNLCK});
}

bool directory_is_busy(const struct directory *directory) {
    struct flock lock = {.l_type = F_WRLCK};
    return fcntl(directory->fd, F_OFD_GETLK, &lock) == 0 && lock.l_type != F_UNLCK;
}

int directory_create(const struct directory *directory, const char *name, struct failure *failure) {
    /* Unlink first: O_TRUNC would follow a symbolic link, and keep the old file's mode. */
    (void)unlinkat(directory->fd, name, 0);
    int fd = openat(directory->fd, name, O_WRONLY | O_CREAT | O_EXCL | O_CLOEXEC, FILE_MODE);
    int error = errno;
    if (fd < 0) directory_fail(directory, "create", name, failure);
    errno = error;
    return fd;
}

bool directory_sync(const struct directory *directory, struct failure *failure) {
    /* EINVAL: this file system has no such thing as syncing a directory. */
    return fsync(directory->fd) == 0 || errno == EINVAL || fail_on_path("sync", directory->path, failure);
}

void directory_remove(const struct directory *directory, const char *name) {
    if (directory_lacks(directory, name) || unlinkat(directory->fd, name, 0) == 0) return;
    struct failure failure;
    directory_fail(directory, "remove", name, &failure);
    log_warning("%s", failure.text);
}

/* 0 unless the name is exactly one that journal_name makes. */
static uint64_t generation_of(const char *name) {
    if (!bytes_start_with(bytes_of(name), bytes_of(JOURNAL_PREFIX))) return 0;
    uint64_t generation = strtoull(name + strlen(JOURNAL_PREFIX), NULL, 10);
    return generation < INT64_MAX && strcmp(journal_name(generation).text, name) == 0 ? generation : 0;
}

static int compare_generations(const void *left, const void *right) {
    uint64_t a = *(const uint64_t *)left, b = *(const uint64_t *)right;
    return (a > b) - (a < b);
}

/* Returns an errno, or 0. */
static int collect_generations(DIR *listing, struct buffer *found) {
    for (;;) {
        errno = 0;
        const struct dirent *file = readdir(listing);
        if (!file) return found->failed ? ENOMEM : errno;
        uint64_t generation = generation_of(file->d_name);
        if (generation) buffer_append(found, &generation, sizeof generation);
    }
}

bool directory_list_journals(const struct directory *directory, uint64_t **generations, size_t *count,
                             struct failure *failure) {
    int fd = openat(directory->fd, ".", O_RDONLY | O_DIRECTORY | O_CLOEXEC);
    DIR *listing = fd < 0 ? NULL : fdopendir(fd);
    if (!listing) {
        fail_on_path("list", directory->path, failure);
        if (fd >= 0) close(fd);
        return false;
    }
    struct buffer found = {0};
    int error = collect_generations(listing, &found);
    closedir(listing);
    if (error) {
        buffer_free(&found);
        errno = error;
        return fail_on_path("list", directory->path, failure);
    }
    *generations = (uint64_t *)(void *)found.memory;
    *count = buffer_length(&found) / sizeof **generations;
    if (*count) qsort(*generations, *count, sizeof **generations, compare_generations);
    return true;
}

bool directory_keep(const struct directory *directory, const char *name, const char *reason,
                    struct file_name *kept, struct failure *failure) {
    struct stat original, other;
    if (fstatat(directory->fd, name, &original, AT_SYMLINK_NOFOLLOW) != 0)
        return directory_fail(directory, "keep", name, failure);
    for (unsigned number = 1;; number++) {
        snprintf(kept->text, sizeof kept->text, "%s.%s-%u", name, reason, number);
        if (fstatat(directory->fd, kept->text, &other, AT_SYMLINK_NOFOLLOW) != 0) break;
        if (other.st_ino == original.st_ino) return true;
    }
    /* Renaming is the fallback for file systems without hard links. */
    return linkat(directory->fd, name, directory->fd, kept->text, 0) == 0 ||
           renameat(directory->fd, name, directory->fd, kept->text) == 0 ||
           directory_fail(directory, "keep", name, failure);
}
