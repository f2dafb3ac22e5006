/* Appends a line to a file of a session, and prints the whole file.
 *
 *   cc example.c $(pkg-config --cflags --libs tailorfs) -o example
 *   ./example work.yaml notes.txt "one more line" [SETTING=VALUE...]
 */
#include <stdio.h>
#include <string.h>
#include <tailorfs.h>

/* Both give zero or a negated errno value. */
static int append_line(tailorfs_session* session, const char* path, const char* text) {
  char line[4096];
  const int length = snprintf(line, sizeof line, "%.4000s\n", text);
  const int fd = tailorfs_open(session, path, O_WRONLY | O_CREAT | O_APPEND, 0666);
  if (fd < 0) return fd;
  const ssize_t written = tailorfs_write(session, fd, line, (size_t)length);
  const int closed = tailorfs_close(session, fd);
  return written < 0 ? (int)written : closed;
}

static int print_file(tailorfs_session* session, const char* path) {
  const int fd = tailorfs_open(session, path, O_RDONLY, 0);
  if (fd < 0) return fd;
  char buffer[65536];
  ssize_t count;
  while ((count = tailorfs_read(session, fd, buffer, sizeof buffer)) > 0) fwrite(buffer, 1, (size_t)count, stdout);
  tailorfs_close(session, fd);
  return (int)count;
}

int main(int argc, char** argv) {
  if (argc < 4) {
    fprintf(stderr, "usage: %s SESSION_FILE PATH LINE [SETTING=VALUE...]\n", argv[0]);
    return 2;
  }
  tailorfs_session* session;
  if (tailorfs_connect(argv[1], (const char* const*)argv + 4, &session) < 0) {
    fprintf(stderr, "%s\n", tailorfs_last_error());
    return 1;
  }
  int result = append_line(session, argv[2], argv[3]);
  if (result == 0) result = print_file(session, argv[2]);
  if (result < 0) fprintf(stderr, "%s: %s\n", argv[2], strerror(-result));

  if (tailorfs_disconnect(session) < 0) {
    fprintf(stderr, "%s\n", tailorfs_last_error());
    return 1;
  }
  return result < 0;
}
