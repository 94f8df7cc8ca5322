// relay DIRECTORY SOCKET: joins stdin and stdout to a Unix socket, whose whole path may be too long for an address.
#include <err.h>
#include <poll.h>
#include <string.h>
#include <sys/socket.h>
#include <sys/un.h>
#include <unistd.h>

int main(int argc, char **argv) {
    static char buffer[1 << 16];
    struct sockaddr_un address = {.sun_family = AF_UNIX};
    int peer = socket(AF_UNIX, SOCK_STREAM, 0);
    if (argc != 3) errx(2, "name a directory and a socket in it");
    strncpy(address.sun_path, argv[2], sizeof address.sun_path - 1);
    if (chdir(argv[1]) || connect(peer, (struct sockaddr *)&address, sizeof address)) err(1, "%s", argv[1]);

    struct pollfd ends[] = {{STDIN_FILENO, POLLIN, 0}, {peer, POLLIN, 0}};
    while (poll(ends, 2, -1) > 0) {
        int from = ends[1].revents != 0;
        ssize_t length = read(ends[from].fd, buffer, sizeof buffer);
        if (length <= 0 || write(from ? STDOUT_FILENO : peer, buffer, length) != length) break;
    }
}
