/* Calls each function of the first release's library, and leaves "Hello" in folder/kept.
 *
 *   program SESSION_FILE [SETTING=VALUE...]
 */
#include <errno.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <tailorfs.h>
#include <unistd.h>

#define EXPECT(condition) expect(condition, #condition)

static void expect(int holds, const char* what) {
  if (holds) return;
  fprintf(stderr, "not true: %s\n%s\n", what, tailorfs_last_error());
  exit(1);
}

static void log_line(int priority, const char* message) { fprintf(stderr, "<%d> %s\n", priority, message); }

static void use_file(tailorfs_session* session) {
  char text[16] = "";
  struct stat status;
  const int fd = tailorfs_open(session, "folder/new", O_RDWR | O_CREAT | O_EXCL, 0640);
  EXPECT(fd >= 0);
  EXPECT(tailorfs_write(session, fd, "hello, world", 12) == 12);
  EXPECT(tailorfs_pwrite(session, fd, "H", 1, 0) == 1);
  EXPECT(tailorfs_pread(session, fd, text, 5, 7) == 5 && strcmp(text, "world") == 0);
  EXPECT(tailorfs_ftruncate(session, fd, 5) == 0);
  EXPECT(tailorfs_lseek(session, fd, -5, SEEK_END) == 0);
  EXPECT(tailorfs_read(session, fd, text, sizeof text) == 5 && strcmp(text, "Hello") == 0);
  EXPECT(tailorfs_fsync(session, fd) == 0);
  EXPECT(tailorfs_fstat(session, fd, &status) == 0 && status.st_size == 5 && status.st_mode == (S_IFREG | 0640));
  EXPECT(tailorfs_close(session, fd) == 0);
  EXPECT(tailorfs_close(session, fd) == -EBADF);
}

static void use_names(tailorfs_session* session) {
  struct stat status;
  struct dirent entry;
  int found = 0;
  EXPECT(tailorfs_rename(session, "folder/new", "folder/kept") == 0);
  EXPECT(tailorfs_stat(session, "folder/new", &status) == -ENOENT);
  EXPECT(tailorfs_lstat(session, "folder/kept", &status) == 0 && status.st_size == 5);
  EXPECT(tailorfs_mkdir(session, "empty", 0755) == 0 && tailorfs_rmdir(session, "empty") == 0);
  EXPECT(tailorfs_rmdir(session, "folder") == -ENOTEMPTY);
  EXPECT(tailorfs_close(session, tailorfs_open(session, "gone", O_WRONLY | O_CREAT, 0644)) == 0);
  EXPECT(tailorfs_unlink(session, "gone") == 0);
  const int fd = tailorfs_open(session, "folder", O_RDONLY | O_DIRECTORY, 0);
  while (tailorfs_readdir(session, fd, &entry) == 1) found += strcmp(entry.d_name, "kept") == 0;
  EXPECT(found == 1 && tailorfs_close(session, fd) == 0);
}

int main(int argc, char** argv) {
  tailorfs_session* session = NULL;
  EXPECT(argc >= 2);
  EXPECT(tailorfs_connect("missing.yaml", NULL, &session) < 0 && strstr(tailorfs_last_error(), "missing.yaml") != NULL);
  tailorfs_set_logger(log_line);
  EXPECT(tailorfs_connect(argv[1], (const char* const*)argv + 2, &session) == 0);
  EXPECT(tailorfs_mkdir(session, "folder", 0755) == 0);
  use_file(session);
  use_names(session);
  EXPECT(tailorfs_disconnect(session) == 0);
  return 0;
}
