/* libtailorfs: a tailorfs client inside the application, with no mount and no privilege.
 *
 * A function returns what the POSIX function of that name returns, but a negated errno value in place of -1. It leaves
 * errno alone. Paths start at the top of the export. Descriptors belong to their session, and are not the kernel's.
 * Any thread may make any call at any time, except that tailorfs_disconnect must be a session's last.
 */
#ifndef TAILORFS_H
#define TAILORFS_H

#include <dirent.h>
#include <fcntl.h>
#include <sys/file.h>
#include <sys/stat.h>
#include <sys/types.h>

#ifdef __cplusplus
extern "C" {
#endif

typedef struct tailorfs_session tailorfs_session; /* NOLINT(readability-identifier-naming) */

/* Starts the client that the session file describes, and waits for the server. `settings` is null, or a list such as
 * {"client.cache_size=2GiB", NULL}. The session keeps the user, groups and umask that the process has now. */
int tailorfs_connect(const char* session_file, const char* const* settings, tailorfs_session** session);
/* Closes every descriptor, and returns 0 only when every change is committed at the origin. The session is gone
 * whatever the result. */
int tailorfs_disconnect(tailorfs_session* session);
/* One line on why this thread's last connect or disconnect failed, and what to do. Valid until its next one. */
const char* tailorfs_last_error(void);

/* Gets the log of all sessions, which is otherwise dropped; null ends that. `priority` is LOG_INFO, LOG_WARNING or
 * LOG_ERR of <syslog.h>. It is called from any thread, and must not call this library. */
void tailorfs_set_logger(void (*logger)(int priority, const char* message));

/* Takes O_RDONLY, O_WRONLY, O_RDWR, O_CREAT, O_EXCL, O_TRUNC, O_APPEND, O_SYNC, O_DSYNC, O_DIRECTORY and O_NOFOLLOW. */
int tailorfs_open(tailorfs_session* session, const char* path, int flags, mode_t mode);
/* Waits until the file's writes are stable, and reports one that failed. The descriptor is gone in any case. */
int tailorfs_close(tailorfs_session* session, int fd);

ssize_t tailorfs_read(tailorfs_session* session, int fd, void* buffer, size_t size);
ssize_t tailorfs_pread(tailorfs_session* session, int fd, void* buffer, size_t size, off_t offset);
/* With O_APPEND, a write of up to 1 MiB is atomic across all clients. As on Linux, pwrite then appends too. */
ssize_t tailorfs_write(tailorfs_session* session, int fd, const void* data, size_t size);
ssize_t tailorfs_pwrite(tailorfs_session* session, int fd, const void* data, size_t size, off_t offset);
/* Takes SEEK_SET, SEEK_CUR and SEEK_END. In a directory, an offset is 0 or an entry's d_off. */
off_t tailorfs_lseek(tailorfs_session* session, int fd, off_t offset, int whence);
int tailorfs_fsync(tailorfs_session* session, int fd);
int tailorfs_ftruncate(tailorfs_session* session, int fd, off_t size);

/* Locks hold across the session's clients, as on a FUSE mount. No signal ends a wait. A directory gives -EISDIR.
 * The first takes LOCK_SH, LOCK_EX or LOCK_UN, and LOCK_NB. */
int tailorfs_flock(tailorfs_session* session, int fd, int operation);
/* Takes F_GETLK, F_SETLK and F_SETLKW, for which the session counts as one process, and the three F_OFD_ commands. */
int tailorfs_fcntl_lock(tailorfs_session* session, int fd, int command, struct flock* lock);

int tailorfs_stat(tailorfs_session* session, const char* path, struct stat* status);
int tailorfs_lstat(tailorfs_session* session, const char* path, struct stat* status);
int tailorfs_fstat(tailorfs_session* session, int fd, struct stat* status);

/* Fills in the next entry of an open directory and returns 1, or returns 0 at the end. */
int tailorfs_readdir(tailorfs_session* session, int fd, struct dirent* entry);
int tailorfs_mkdir(tailorfs_session* session, const char* path, mode_t mode);
int tailorfs_rmdir(tailorfs_session* session, const char* path);
int tailorfs_unlink(tailorfs_session* session, const char* path);
int tailorfs_rename(tailorfs_session* session, const char* from, const char* to);

#ifdef __cplusplus
}
#endif

#endif
