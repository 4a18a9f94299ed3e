// Breaks each rule that the library can check, and sees that the client still works afterwards.
// Usage: kv_misuse CLUSTER_FILE FILE_OF_NETFS

#include "check.h"
#include <pthread.h>

static psmr_kv *kv;
static const psmr_kv_command usage = {.kind = PSMR_KV_USAGE};

static void bad_setups(const char *file, const char *file_of_netfs) {
    psmr_kv_options *options;
    OK(psmr_kv_options_new(&options));
    FAILS(psmr_kv_options_new(NULL), PSMR_INVALID, "`options` is NULL");
    FAILS(psmr_kv_options_set_window(options, 0), PSMR_INVALID, "1 to 65536");
    FAILS(psmr_kv_options_set_window(NULL, 1), PSMR_INVALID, "`options` is NULL");
    FAILS(psmr_kv_options_set_window(options, 65537), PSMR_INVALID, "1 to 65536");
    FAILS(psmr_kv_options_set_timeout_ms(options, 0), PSMR_INVALID, "at least 1 ms");
    FAILS(psmr_kv_options_set_identity(options, NULL), PSMR_INVALID, "`path` is NULL");
    psmr_kv_options_free(options);
    psmr_kv_options_free(NULL);

    psmr_kv *other = kv;
    FAILS(psmr_kv_connect(NULL, NULL, &other), PSMR_INVALID, "`cluster_file` is NULL");
    CHECK(!other);
    FAILS(psmr_kv_connect(file, NULL, NULL), PSMR_INVALID, "`kv` is NULL");
    FAILS(psmr_kv_connect("no \xff file", NULL, &other), PSMR_INVALID, "No such file");
    FAILS(psmr_kv_connect(file_of_netfs, NULL, &other), PSMR_INVALID, "this needs `kv`");
    OK(psmr_kv_free(NULL));
}

static void refused(psmr_kv_command command, psmr_status status, const char *words) {
    const psmr_kv_reply *reply = &(psmr_kv_reply){0};
    FAILS(psmr_kv_call(kv, &command, &reply), status, words);
    CHECK(!reply);
    FAILS(psmr_kv_send(kv, &command, 0), status, words);
}

static void bad_commands(void) {
    FAILS(psmr_kv_call(NULL, &usage, NULL), PSMR_INVALID, "`kv` is NULL");
    FAILS(psmr_kv_call(kv, NULL, NULL), PSMR_INVALID, "`command` is NULL");
    FAILS(psmr_kv_read(kv, BYTES("key"), NULL), PSMR_INVALID, "`value` is NULL");
    FAILS(psmr_kv_poll(kv, 0, NULL, NULL), PSMR_INVALID, "`handler` is NULL");
    FAILS(psmr_kv_unanswered(kv, NULL), PSMR_INVALID, "`count` is NULL");
    refused((psmr_kv_command){0}, PSMR_INVALID, "no command of the kind 0");
    refused((psmr_kv_command){.kind = PSMR_KV_READ, .key = {NULL, 3}}, PSMR_INVALID, "`key` is NULL");
    refused((psmr_kv_command){.kind = PSMR_KV_PUT, .value = {"", SIZE_MAX}}, PSMR_INVALID, "length");
    refused((psmr_kv_command){.kind = PSMR_KV_TRANSACTION}, PSMR_INVALID, "`transaction` is NULL");

    psmr_kv_transaction transaction = {.then_count = 1};
    psmr_kv_command command = {.kind = PSMR_KV_TRANSACTION, .transaction = &transaction};
    refused(command, PSMR_INVALID, "`then` is NULL");
    transaction.then = &(psmr_kv_operation){.kind = PSMR_KV_INSERT};
    refused(command, PSMR_INVALID, "no operation of the kind 1");
    transaction.comparisons = &(psmr_kv_comparison){.kind = PSMR_KV_PUT};
    transaction.comparison_count = 1;
    refused(command, PSMR_INVALID, "no comparison of the kind 3");
}

static void *from_another_thread(void *unused) {
    FAILS(psmr_kv_call(kv, &usage, NULL), PSMR_WRONG_THREAD, "thread");
    FAILS(psmr_kv_send(kv, &usage, 0), PSMR_WRONG_THREAD, "thread");
    FAILS(psmr_kv_free(kv), PSMR_WRONG_THREAD, "thread");
    return unused;
}

static void reenter(void *is_answered, const psmr_kv_reply *reply) {
    FAILS(psmr_kv_poll(kv, 0, reenter, NULL), PSMR_BUSY, "from a handler");
    FAILS(psmr_kv_call(kv, &usage, NULL), PSMR_BUSY, "from a handler");
    FAILS(psmr_kv_free(kv), PSMR_BUSY, "from a handler");
    CHECK(reply->status == PSMR_OK && reply->tag == UINT64_MAX);
    *(bool *)is_answered = true;
}

// Only its encoding takes this command over the limit, so its own reply has to say so.
static void send_too_much(void *is_refused, const psmr_kv_reply *reply) {
    static const char value[(17 << 20) - 2];
    if (reply->tag == 1) {
        CHECK(reply->status == PSMR_TOO_LARGE);
        *(bool *)is_refused = true;
    } else {
        OK(psmr_kv_send(kv, &(psmr_kv_command){.kind = PSMR_KV_PUT, .value = {value, sizeof value}}, 1));
    }
}

int main(int argc, char **argv) {
    CHECK(argc == 3);
    OK(psmr_kv_connect(argv[1], NULL, &kv));
    bad_setups(argv[1], argv[2]);
    bad_commands();
    pthread_t thread;
    CHECK(pthread_create(&thread, NULL, from_another_thread, NULL) == 0);
    CHECK(pthread_join(thread, NULL) == 0);

    bool is_answered = false;
    OK(psmr_kv_send(kv, &usage, UINT64_MAX));
    FAILS(psmr_kv_call(kv, &usage, NULL), PSMR_BUSY, "unanswered");
    OK(psmr_kv_poll(kv, -1, reenter, &is_answered));
    CHECK(is_answered);
    OK(psmr_kv_call(kv, &usage, NULL));

    bool is_refused = false;
    OK(psmr_kv_send(kv, &usage, 0));
    OK(psmr_kv_poll(kv, -1, send_too_much, &is_refused));
    CHECK(is_refused);
    OK(psmr_kv_call(kv, &usage, NULL));

    // Freeing it with a command unanswered leaks nothing.
    OK(psmr_kv_send(kv, &usage, 0));
    OK(psmr_kv_free(kv));
}
