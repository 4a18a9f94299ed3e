// Meets the list that a Redis client has left at the key "list". Usage: kv_wrong_type CLUSTER_FILE

#include "check.h"

int main(int argc, char **argv) {
    CHECK(argc == 2);
    psmr_kv *kv;
    psmr_bytes key = BYTES("list"), value;
    OK(psmr_kv_connect(argv[1], NULL, &kv));
    FAILS(psmr_kv_read(kv, key, &value), PSMR_WRONG_TYPE, "the key holds a hash, list");
    FAILS(psmr_kv_update(kv, key, key), PSMR_WRONG_TYPE, "the key holds a hash, list");
    OK(psmr_kv_free(kv));
}
