/* The program that a guest's daemon learns.
 *
 *   subject use DIR [GATE]   waits for the end of the FIFO GATE or standard input, then uses DIR's files
 *   subject pause            waits for a signal, as the first process of a pod does
 */
#include <err.h>
#include <fcntl.h>
#include <stdio.h>
#include <string.h>
#include <sys/mman.h>
#include <unistd.h>

/* common.sh makes the files, and knows these too. The kernel's own pages may be larger. */
enum { PAGE = 4096, SMALL_FILES = 20, FIRST_USED = 4096, USED = 256 };

static int open_or_exit(const char *path)
{
	int fd = open(path, O_RDONLY);
	if (fd < 0)
		err(1, "%s", path);
	return fd;
}

static char *map(const char *path, long first, long count)
{
	char *pages = mmap(NULL, count * PAGE, PROT_READ, MAP_SHARED, open_or_exit(path), first * PAGE);
	if (pages == MAP_FAILED)
		err(1, "mmap %s", path);
	return pages;
}

static void read_pages(const char *path, long first, long count)
{
	char page[PAGE];
	int fd = open_or_exit(path);
	/* Backwards, so that the kernel does not read ahead. */
	for (long i = first + count - 1; i >= first; i--)
		if (pread(fd, page, PAGE, i * PAGE) != PAGE)
			err(1, "read %s", path);
	close(fd);
}

static void use(const char *directory)
{
	while (getchar() != EOF)
		;
	if (chdir(directory))
		err(1, "%s", directory);
	for (int i = 1; i <= SMALL_FILES; i++) {
		char path[32];
		snprintf(path, sizeof path, "%d/small", i);
		read_pages(path, 0, 4);
	}
	read_pages("read", FIRST_USED, USED);
	volatile char *mapped = map("mapped", FIRST_USED, USED);
	for (long i = 0; i < USED; i++)
		(void)mapped[i * PAGE];
}

int main(int argc, char **argv)
{
	if (argc == 2 && !strcmp(argv[1], "pause"))
		return pause();
	if (argc < 3 || argc > 4 || strcmp(argv[1], "use"))
		errx(2, "usage: subject use DIR [GATE]");
	if (argc == 4 && !freopen(argv[3], "r", stdin))
		err(1, "%s", argv[3]);
	use(argv[2]);
	return 0;
}
