/* Set every element of a panel with 32 elements to code 1, from a little-endian machine.
   Build it with: cc ris_client.c -o ris_client -lzmq */
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/random.h>
#include <zmq.h>

enum { M = 32, HOLD = 4, RELEASE = 5, SET_CODES = 7 };

static struct {
    char magic[4];
    uint32_t command, argument, reserved;
    uint64_t client, request, ticket;
    uint8_t body[M];
} out = {"RIS\1"};

static struct {
    char magic[4];
    uint32_t status;
    uint64_t request, boot, sequence;
    double time;
    char body[M + 256];
} in;

static void ask(void *socket, uint32_t command, size_t body_bytes) {
    out.command = command;
    out.request++;
    memset(&in, 0, sizeof in);
    zmq_send(socket, &out, 40 + body_bytes, 0);
    if (zmq_recv(socket, &in, sizeof in - 1, 0) < 40 || in.request != out.request || in.status) {
        fprintf(stderr, "%s\n", in.status ? in.body : "No answer.");
        exit(1);
    }
}

int main(void) {
    int timeout_ms = 3000;
    void *socket = zmq_socket(zmq_ctx_new(), ZMQ_REQ);
    zmq_setsockopt(socket, ZMQ_RCVTIMEO, &timeout_ms, sizeof timeout_ms);
    zmq_connect(socket, "tcp://127.0.0.1:5555");
    getentropy(&out.client, sizeof out.client);

    ask(socket, HOLD, 0);
    memcpy(&out.ticket, in.body, sizeof out.ticket);
    memset(out.body, 1, M);
    ask(socket, SET_CODES, M);
    printf("change %llu: element 0 has code %d\n", (unsigned long long)in.sequence, in.body[0]);
    ask(socket, RELEASE, 0);
}
