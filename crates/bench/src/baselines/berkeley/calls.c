/* Berkeley DB's methods are pointers inside its structures, whose layout only its header knows.
 * Each function returns zero or one of the library's error numbers. */

#include <db.h>
#include <stddef.h>
#include <stdint.h>

_Static_assert(DB_VERSION_MAJOR == 5 && DB_VERSION_MINOR == 3, "the baseline is Berkeley DB 5.3");

const int psmr_db_not_found = DB_NOTFOUND;
const int psmr_db_key_exists = DB_KEYEXIST;
const int psmr_db_deadlock = DB_LOCK_DEADLOCK;

/* A B-tree without a file, for many threads, with locks and without transactions. */
int psmr_db_open(uint32_t cache_gibibytes, uint32_t page_bytes, DB **opened)
{
    const uint32_t flags = DB_CREATE | DB_PRIVATE | DB_THREAD | DB_INIT_MPOOL | DB_INIT_LOCK;
    DB_ENV *env = NULL;
    DB *db = NULL;
    int error = db_env_create(&env, 0);
    if (error)
        return error;
    if ((error = env->set_cachesize(env, cache_gibibytes, 0, 1))
        || (error = env->set_lk_detect(env, DB_LOCK_DEFAULT))
        || (error = env->open(env, NULL, flags, 0))
        || (error = db_create(&db, env, 0))
        || (error = db->set_pagesize(db, page_bytes))
        /* A full cache is then an error, and no reason to write a temporary file. */
        || (error = db->get_mpf(db)->set_flags(db->get_mpf(db), DB_MPOOL_NOFILE, 1))
        || (error = db->open(db, NULL, NULL, NULL, DB_BTREE, DB_CREATE | DB_THREAD, 0))) {
        if (db)
            db->close(db, DB_NOSYNC);
        env->close(env, 0);
        return error;
    }
    *opened = db;
    return 0;
}

void psmr_db_close(DB *db)
{
    DB_ENV *env = db->get_env(db);
    db->close(db, DB_NOSYNC);
    env->close(env, 0);
}

static DBT entry(const uint8_t *bytes, uint32_t size)
{
    return (DBT){ .data = (void *)bytes, .size = size, .ulen = size, .flags = DB_DBT_USERMEM };
}

/* `size` goes in as the room at `value`, and comes out as the value's length. */
int psmr_db_read(DB *db, const uint8_t *key, uint32_t key_size, uint8_t *value, uint32_t *size)
{
    DBT wanted = entry(key, key_size), found = entry(value, *size);
    int error = db->get(db, NULL, &wanted, &found, 0);
    *size = found.size;
    return error;
}

int psmr_db_insert(DB *db, const uint8_t *key, uint32_t key_size, const uint8_t *value, uint32_t size)
{
    DBT new_key = entry(key, key_size), new_value = entry(value, size);
    return db->put(db, NULL, &new_key, &new_value, DB_NOOVERWRITE);
}

/* One descent, which takes the write lock at once and copies none of the old value. */
int psmr_db_update(DB *db, const uint8_t *key, uint32_t key_size, const uint8_t *value, uint32_t size)
{
    DBT wanted = entry(key, key_size), new_value = entry(value, size);
    DBT old_value = { .flags = DB_DBT_USERMEM | DB_DBT_PARTIAL };
    DBC *cursor = NULL;
    int error = db->cursor(db, NULL, &cursor, 0);
    if (error)
        return error;
    error = cursor->get(cursor, &wanted, &old_value, DB_SET | DB_RMW);
    if (!error)
        error = cursor->put(cursor, &wanted, &new_value, DB_CURRENT);
    int closing = cursor->close(cursor);
    return error ? error : closing;
}

int psmr_db_delete(DB *db, const uint8_t *key, uint32_t key_size)
{
    DBT wanted = entry(key, key_size);
    return db->del(db, NULL, &wanted, 0);
}
