// writer PATH: writes numbered blocks round two rings in a file or a device, one through a descriptor and one through
// a shared mapping, and prints the number of each round. Before a block is overwritten, it is read back past the
// kernel's cache. It ends at the first error, or at SIGTERM.
// writer PATH ROUNDS: checks what a writer left that ended after so many rounds.
#define _GNU_SOURCE
#include <err.h>
#include <fcntl.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <unistd.h>

enum { WORDS = 512, BLOCK = WORDS * sizeof(long), RING = 16, ROUNDS_PER_SYNC = 24, MOST_ROUNDS = 20000 };

static long block[WORDS] __attribute__((aligned(4096)));
static volatile sig_atomic_t stopped;

static void stop(int signal) { stopped = signal; }

static void fill(long *words, long round) {
    for (int word = 0; word < WORDS; word++) words[word] = round * WORDS + word + 1;
}

static void check(int direct, long round) {
    for (int ring = 0; ring < 2; ring++) {
        if (pread(direct, block, BLOCK, (ring * RING + round % RING) * BLOCK) != BLOCK) err(1, "failed to read");
        for (int word = 0; word < WORDS; word++)
            if (block[word] != round * WORDS + word + 1) errx(1, "failed: ring %d has lost round %ld", ring, round);
    }
}

int main(int argc, char **argv) {
    if (argc == 3) {
        int direct = open(argv[1], O_RDONLY | O_DIRECT);
        for (long back = 1; back <= RING; back++) check(direct, atol(argv[2]) - back);
        return 0;
    }
    signal(SIGTERM, stop);
    int file = open(argv[1], O_RDWR | O_CREAT, 0666), direct = open(argv[1], O_RDONLY | O_DIRECT);
    if (pwrite(file, block, BLOCK, (2 * RING - 1) * BLOCK) != BLOCK) err(1, "failed to begin");
    long *mapped = mmap(NULL, RING * BLOCK, PROT_READ | PROT_WRITE, MAP_SHARED, file, RING * BLOCK), round;
    if (mapped == MAP_FAILED) err(1, "failed to map");
    for (round = 0; !stopped && round < MOST_ROUNDS; round++) {
        if (round >= RING) check(direct, round - RING);
        fill(block, round);
        if (pwrite(file, block, BLOCK, round % RING * BLOCK) != BLOCK) err(1, "failed to write");
        fill(mapped + round % RING * WORDS, round);
        if (round % ROUNDS_PER_SYNC == 0 && fsync(file)) err(1, "failed to sync");
        dprintf(STDOUT_FILENO, "%ld\n", round + 1);
        usleep(50000);
    }
    if (fsync(file)) err(1, "failed to sync");
    dprintf(STDOUT_FILENO, "ended after %ld\n", round);
}
