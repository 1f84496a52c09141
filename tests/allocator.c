/* An allocator to preload. Its blocks start inside glibc's, so glibc's own free aborts on them. */

#include <stdint.h>
#include <string.h>

void *__libc_malloc(size_t);
void __libc_free(void *);

/* It stands right before a block. glibc would read `zero` as the block's size. */
typedef struct {
  void *whole;
  size_t size, zero;
} Header;

void *memalign(size_t alignment, size_t size) {
  char *whole = __libc_malloc(size + alignment + sizeof(Header));
  if (!whole) return NULL;
  uintptr_t block = ((uintptr_t)whole + sizeof(Header) + alignment - 1) / alignment * alignment;
  ((Header *)block)[-1] = (Header){whole, size, 0};
  return (void *)block;
}

void *malloc(size_t size) { return memalign(16, size); }
void *aligned_alloc(size_t alignment, size_t size) { return memalign(alignment, size); }
size_t malloc_usable_size(void *block) { return block ? ((Header *)block)[-1].size : 0; }

int posix_memalign(void **block, size_t alignment, size_t size) {
  return !(*block = memalign(alignment, size));
}

void free(void *block) {
  if (block) __libc_free(((Header *)block)[-1].whole);
}

void *calloc(size_t count, size_t size) {
  void *block = malloc(count * size);
  return block ? memset(block, 0, count * size) : NULL;
}

void *realloc(void *old, size_t size) {
  void *block = malloc(size);
  size_t kept = malloc_usable_size(old);
  if (!block) return NULL;
  if (old) memcpy(block, old, kept < size ? kept : size);
  free(old);
  return block;
}
