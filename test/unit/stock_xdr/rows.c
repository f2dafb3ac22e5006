#include <link1.h>

/* Stands in for xdr_vector, and takes the length of a row from the list that `x_public` points into. */
bool_t xdr_vector_or_row(XDR* stream, char* elements, u_int count, u_int size, xdrproc_t routine) {
  if (count == LINK_ROW) {
    count = *(const u_int*)stream->x_public;
    stream->x_public = (char*)stream->x_public + sizeof(u_int);
  }
  for (size_t i = 0; i < count; ++i) {
    if (i == LINK_ROW || !routine(stream, elements + i * size)) return FALSE;
  }
  return TRUE;
}
