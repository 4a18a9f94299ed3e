// Runs each command on an empty store. Usage: kv_commands CLUSTER_FILE [IDENTITY]

#include "check.h"

#define WINDOW 8

static psmr_kv *kv;

static const psmr_kv_reply *call(psmr_kv_command command) {
    const psmr_kv_reply *reply;
    OK(psmr_kv_call(kv, &command, &reply));
    CHECK(reply->status == PSMR_OK && strcmp(reply->message, "") == 0);
    return reply;
}

static void single_keys(void) {
    psmr_bytes key = BYTES("k\0\xff"), value;
    FAILS(psmr_kv_read(kv, key, &value), PSMR_NOT_FOUND, "not found");
    FAILS(psmr_kv_update(kv, key, key), PSMR_NOT_FOUND, "not found");
    OK(psmr_kv_insert(kv, key, BYTES("\0\x80")));
    FAILS(psmr_kv_insert(kv, key, key), PSMR_EXISTS, "exists");
    FAILS(psmr_kv_read(kv, BYTES("k"), &value), PSMR_NOT_FOUND, "not found");
    OK(psmr_kv_read(kv, key, &value));
    CHECK(same(value, BYTES("\0\x80")));

    // A reply may be an argument of the next call.
    OK(psmr_kv_update(kv, key, BYTES("too long to be kept inline")));
    OK(psmr_kv_read(kv, key, &value));
    OK(psmr_kv_put(kv, BYTES(""), value));
    OK(psmr_kv_read(kv, ((psmr_bytes){NULL, 0}), &value));
    CHECK(same(value, BYTES("too long to be kept inline")));

    OK(psmr_kv_delete(kv, BYTES("")));
    OK(psmr_kv_delete(kv, key));
    FAILS(psmr_kv_delete(kv, key), PSMR_NOT_FOUND, "not found");
}

static void sizes(void) {
    static char large[(17 << 20) + 1] = {1, 2, 3};
    psmr_bytes key = BYTES("large"), longest = {large, 16 << 20}, value;
    OK(psmr_kv_put(kv, key, longest));
    OK(psmr_kv_read(kv, key, &value));
    CHECK(same(value, longest));
    FAILS(psmr_kv_put(kv, ((psmr_bytes){large, 4097}), key), PSMR_TOO_LARGE, "the key has 4097");
    FAILS(psmr_kv_put(kv, key, ((psmr_bytes){large, (16 << 20) + 1})), PSMR_TOO_LARGE, "the value");
    FAILS(psmr_kv_put(kv, key, ((psmr_bytes){large, sizeof large})), PSMR_TOO_LARGE, "the command");

    const psmr_kv_reply *usage = call((psmr_kv_command){.kind = PSMR_KV_USAGE});
    CHECK(usage->used > longest.length && usage->used < 17 << 20 && usage->limit == 4ull << 30);
    call((psmr_kv_command){.kind = PSMR_KV_SET_MEMORY_LIMIT, .limit = 17 << 20});
    FAILS(psmr_kv_put(kv, BYTES("more"), longest), PSMR_OUT_OF_MEMORY, "out of memory");
    OK(psmr_kv_delete(kv, key));
}

static void ranges(void) {
    OK(psmr_kv_put(kv, BYTES("a"), BYTES("1")));
    OK(psmr_kv_put(kv, BYTES("b"), BYTES("")));
    OK(psmr_kv_put(kv, BYTES("c"), BYTES("3")));
    const psmr_kv_reply *reply = call((psmr_kv_command){.kind = PSMR_KV_RANGE, .limit = 1ull << 32});
    CHECK(reply->entry_count == 3 && !reply->more);
    CHECK(same(reply->entries[2].key, BYTES("c")) && same(reply->entries[2].value, BYTES("3")));
    reply = call((psmr_kv_command){.kind = PSMR_KV_RANGE, .key = BYTES("b"), .limit = 1});
    CHECK(reply->entry_count == 1 && reply->more && same(reply->entries[0].key, BYTES("b")));
    reply = call((psmr_kv_command){.kind = PSMR_KV_RANGE, .end = &BYTES("c"), .limit = 9});
    CHECK(reply->entry_count == 2 && !reply->more);
}

static void transactions(void) {
    psmr_kv_comparison comparisons[] = {
        {.kind = PSMR_KV_IF_EQUAL, .key = BYTES("a"), .value = BYTES("1")},
        {.kind = PSMR_KV_IF_NOT_EQUAL, .key = BYTES("c"), .value = BYTES("1")},
        {.kind = PSMR_KV_IF_EXISTS, .key = BYTES("b")},
        {.kind = PSMR_KV_IF_ABSENT, .key = BYTES("d")},
    };
    psmr_kv_operation then[] = {
        {.kind = PSMR_KV_PUT, .key = BYTES("d"), .value = BYTES("4")},
        {.kind = PSMR_KV_DELETE, .key = BYTES("a")},
        {.kind = PSMR_KV_READ, .key = BYTES("a")},
        {.kind = PSMR_KV_READ, .key = BYTES("b")},
    };
    psmr_kv_operation otherwise = {.kind = PSMR_KV_READ, .key = BYTES("d")};
    psmr_kv_transaction both = {comparisons, COUNT(comparisons), then, COUNT(then), &otherwise, 1};
    psmr_kv_command command = {.kind = PSMR_KV_TRANSACTION, .transaction = &both};

    const psmr_kv_reply *reply = call(command);
    CHECK(reply->held && reply->read_count == 2 && reply->entry_count == 0);
    CHECK(!reply->reads[0].data && same(reply->reads[1], BYTES("")));
    reply = call(command);
    CHECK(!reply->held && reply->read_count == 1 && same(reply->reads[0], BYTES("4")));
}

static uint64_t sent, answered;
static bool has_reply[300];

// By turns a put, a read of what that has put, and an insert that fails, all on one key.
static void send_while_there_is_room(void) {
    static const uint32_t kinds[] = {PSMR_KV_PUT, PSMR_KV_READ, PSMR_KV_INSERT};
    for (; sent < COUNT(has_reply); sent++) {
        psmr_bytes value = {&sent, sizeof sent};
        psmr_kv_command command = {.kind = kinds[sent % 3], .key = BYTES("turns"), .value = value};
        psmr_status status = psmr_kv_send(kv, &command, sent);
        CHECK(status == (sent - answered == WINDOW ? PSMR_FULL : PSMR_OK));
        if (status == PSMR_FULL) return;
    }
}

static void on_reply(void *context, const psmr_kv_reply *reply) {
    CHECK(!context && reply->tag < sent && !has_reply[reply->tag]);
    has_reply[reply->tag] = true;
    size_t unanswered;
    OK(psmr_kv_unanswered(kv, &unanswered));
    CHECK(unanswered == sent - ++answered);
    send_while_there_is_room();

    uint64_t put = reply->tag - 1;
    CHECK(reply->status == (reply->tag % 3 == 2 ? PSMR_EXISTS : PSMR_OK));
    if (reply->tag % 3 == 1) CHECK(same(reply->value, (psmr_bytes){&put, sizeof put}));
    if (reply->tag % 3 == 2) CHECK(strstr(reply->message, "exists") && !reply->value.data);
}

static void pipelined(void) {
    send_while_there_is_room();
    while (answered < COUNT(has_reply)) OK(psmr_kv_poll(kv, -1, on_reply, NULL));
    // With nothing to wait for, it does not.
    OK(psmr_kv_poll(kv, -1, on_reply, NULL));
    OK(psmr_kv_delete(kv, BYTES("turns")));
}

int main(int argc, char **argv) {
    psmr_kv_options *options;
    OK(psmr_kv_options_new(&options));
    OK(psmr_kv_options_set_timeout_ms(options, 60000));
    OK(psmr_kv_options_set_window(options, WINDOW));
    if (argc == 3) OK(psmr_kv_options_set_identity(options, argv[2]));
    OK(psmr_kv_connect(argv[1], options, &kv));
    psmr_kv_options_free(options);

    single_keys();
    sizes();
    ranges();
    transactions();
    pipelined();
    OK(psmr_kv_free(kv));
}
