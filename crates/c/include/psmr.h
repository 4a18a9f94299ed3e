// libpsmr: psmr's transport, and the client of its key-value store.
// Build with `cc program.c $(pkg-config --cflags --libs psmr)`.
//
// Errors. A call that can fail returns a psmr_status, and psmr_error_message() then says why.
// Results come through the last argument. A call that fails leaves that alone, unless it is the
// place for a pointer, which becomes NULL.
//
// Arguments. A pointer may be NULL only where its function says so, or where the length that goes
// with it is 0. Strings end in a zero byte, and all but paths are UTF-8. Breaking these rules is
// PSMR_INVALID. A pointer that dangles, or a length beyond its buffer, is undefined behaviour.
//
// Ownership. The library copies what it is given, so arguments need only last for the call. What
// a _new, _open or _connect function makes is yours until you pass it to its _free function, which
// also takes NULL. All else that the library hands out stays its own, and each says how long it
// lasts.
//
// Threads. A psmr_transport and a psmr_kv belong to the thread that made them, which must free
// them before it ends. Other threads get PSMR_WRONG_THREAD. The child of a fork() must leave them
// alone. Any thread may use options and wakers, as long as no other is freeing them.
//
// Handlers. They must return: no longjmp() and no exception may leave one. A call that is "not in
// a handler" is PSMR_BUSY in one of the same handle. No thread may be cancelled inside a call: end
// its wait with a waker.
//
// Growth. A later library with the same soname may add functions, options, commands and values of
// enums, and fields at the end of psmr_event and psmr_kv_reply.

#ifndef PSMR_H
#define PSMR_H

// cbindgen writes this file from the library's source. Do not edit it.

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

// The longest message sent or received. 8 MiB by default.
#define PSMR_OPTION_MESSAGE_BYTES_MAX 1

// A lower limit for the first message on an accepted connection. By default there is none.
#define PSMR_OPTION_FIRST_MESSAGE_BYTES_MAX 2

// The most bytes queued on a framed connection; an empty queue takes any message. 64 MiB by default.
#define PSMR_OPTION_BACKLOG_BYTES_MAX 3

// The most accepted framed connections; further ones are closed at once. 4,096 by default.
#define PSMR_OPTION_CONNECTIONS_MAX 4

// The most accepted connections whose peers have yet to finish their handshake or to log in. One
// more closes the oldest. 1,024 by default.
#define PSMR_OPTION_STRANGERS_MAX 5

// How long a peer may take for that. 10 s by default.
#define PSMR_OPTION_STRANGER_TIMEOUT_MS 6

// How long a poll that would sleep first polls the device's queue, up to 10 ms. 0 by default; more
// takes Linux 6.9.
#define PSMR_OPTION_BUSY_POLL_US 7

// With io_uring, the shortest send that goes without a copy. By default none does.
#define PSMR_OPTION_ZERO_COPY_BYTES_MIN 8

// The queue of the interface that AF_XDP binds to. 0 by default.
#define PSMR_OPTION_QUEUE 9

// How long the peer of a framed connection may leave bytes or keepalive probes unanswered, or read
// nothing while its buffers are full. 60 s by default, and at least 1 ms.
#define PSMR_OPTION_SILENCE_TIMEOUT_MS 10

// The same for an unframed connection.
#define PSMR_OPTION_UNFRAMED_SILENCE_TIMEOUT_MS 11

// How long dialling may take to resolve a name, and to try each address. 2 s by default, and at
// least 1 ms.
#define PSMR_OPTION_CONNECT_TIMEOUT_MS 12

// How long a closed connection may take to send its queue and see the peer's end. 5 s by default.
#define PSMR_OPTION_LINGER_TIMEOUT_MS 13

// A command that adds `key` with `value`, or fails with PSMR_EXISTS.
#define PSMR_KV_INSERT 1

// A command that replaces the value of `key`, or fails with PSMR_NOT_FOUND.
#define PSMR_KV_UPDATE 2

// A command or an operation that sets `key` to `value`, whether or not it is present.
#define PSMR_KV_PUT 3

// A command or an operation that reads `key`. Only the command fails with PSMR_NOT_FOUND.
#define PSMR_KV_READ 4

// A command or an operation that removes `key`. Only the command fails with PSMR_NOT_FOUND.
#define PSMR_KV_DELETE 5

// A command that reads up to `limit` entries in the order of their keys, from `key` up to `end`.
#define PSMR_KV_RANGE 6

// A command that runs `transaction`.
#define PSMR_KV_TRANSACTION 7

// A command that asks how full the store is.
#define PSMR_KV_USAGE 8

// A command that sets the memory limit to `limit` bytes, or fails with PSMR_OUT_OF_MEMORY if more
// is stored.
#define PSMR_KV_SET_MEMORY_LIMIT 9

// A comparison: `key` is present, and has `value`.
#define PSMR_KV_IF_EQUAL 101

// A comparison: `key` is absent, or has another value than `value`.
#define PSMR_KV_IF_NOT_EQUAL 102

// A comparison: `key` is present.
#define PSMR_KV_IF_EXISTS 103

// A comparison: `key` is absent.
#define PSMR_KV_IF_ABSENT 104

// How a call or a command has ended.
//
// A command of the store has three outcomes: PSMR_OK is done, PSMR_UNKNOWN is unknown, and every
// other status is not done, also one that a later release adds.
enum psmr_status
#if defined(__cplusplus) || __STDC_VERSION__ >= 202311L
  : int32_t
#endif // defined(__cplusplus) || __STDC_VERSION__ >= 202311L
 {
    // It has worked.
    PSMR_OK = 0,
    // An argument, an option or the cluster file is not valid.
    PSMR_INVALID = 1,
    // The handle belongs to another thread.
    PSMR_WRONG_THREAD = 2,
    // The call is not allowed now: in a handler, or while commands are unanswered.
    PSMR_BUSY = 3,
    // The operating system has refused.
    PSMR_SYSTEM = 4,
    // The library has a bug, or a poll has failed. The handle can only be freed.
    PSMR_BROKEN = 5,
    // The connection is unknown, closed, or not up yet.
    PSMR_DISCONNECTED = 6,
    // The connection's queue or the client's window is full. Poll, and try again.
    PSMR_FULL = 7,
    // A message, key, value, command or reply is over its limit.
    PSMR_TOO_LARGE = 8,
    // The key is present.
    PSMR_EXISTS = 9,
    // The key is absent.
    PSMR_NOT_FOUND = 10,
    // The store would pass its memory limit.
    PSMR_OUT_OF_MEMORY = 11,
    // The command has had no effect, and never will: the cluster was not reached, or refused it.
    PSMR_NOT_DONE = 12,
    // The command may have taken effect, or may yet: at most once, and never after a later command
    // of this client on the same key.
    PSMR_UNKNOWN = 13,
    // The key holds a hash, list, set, sorted set or stream, which only Redis clients can use.
    PSMR_WRONG_TYPE = 14,
};
#ifndef __cplusplus
#if __STDC_VERSION__ >= 202311L
typedef enum psmr_status psmr_status;
#else
typedef int32_t psmr_status;
#endif // __STDC_VERSION__ >= 202311L
#endif // __cplusplus

// What has happened to a connection. Ignore the kinds that you do not know.
enum psmr_event_kind
#if defined(__cplusplus) || __STDC_VERSION__ >= 202311L
  : int32_t
#endif // defined(__cplusplus) || __STDC_VERSION__ >= 202311L
 {
    // A listener has taken a new connection.
    PSMR_EVENT_ACCEPTED = 1,
    // A dialled connection has come up, for the first time or again.
    PSMR_EVENT_CONNECTED = 2,
    // A whole message has arrived. On an unframed connection it is the next bytes, and no bytes say
    // that the peer sends no more: it can still be answered, and must be closed.
    PSMR_EVENT_MESSAGE = 3,
    // A connection has gone down, or an attempt to dial it has failed. Unsent bytes are dropped. An
    // accepted connection is gone, and a dialled one is dialled again until you close it.
    PSMR_EVENT_CLOSED = 4,
};
#ifndef __cplusplus
#if __STDC_VERSION__ >= 202311L
typedef enum psmr_event_kind psmr_event_kind;
#else
typedef int32_t psmr_event_kind;
#endif // __STDC_VERSION__ >= 202311L
#endif // __cplusplus

// Why a connection has gone down.
enum psmr_close_cause
#if defined(__cplusplus) || __STDC_VERSION__ >= 202311L
  : int32_t
#endif // defined(__cplusplus) || __STDC_VERSION__ >= 202311L
 {
    // The event is of another kind.
    PSMR_CLOSED_NOT = 0,
    // The peer has closed or reset it.
    PSMR_CLOSED_BY_PEER = 1,
    // A message is over the limit.
    PSMR_CLOSED_OVERSIZED = 2,
    // One end has refused the other's certificate, only one uses TLS, or a record is damaged.
    PSMR_CLOSED_TLS = 3,
    // The peer has not finished its handshake or logged in soon enough.
    PSMR_CLOSED_UNAUTHENTICATED = 4,
    // Anything else, such as a refusal to connect or a timeout.
    PSMR_CLOSED_OTHER = 5,
};
#ifndef __cplusplus
#if __STDC_VERSION__ >= 202311L
typedef enum psmr_close_cause psmr_close_cause;
#else
typedef int32_t psmr_close_cause;
#endif // __STDC_VERSION__ >= 202311L
#endif // __cplusplus

// A client of the key-value store, for one thread. It has no thread of its own, and works only
// within its calls. Its commands on one key take effect in the order given.
typedef struct psmr_kv psmr_kv;

// How to connect to a store.
typedef struct psmr_kv_options psmr_kv_options;

// TCP connections that carry messages, for one thread. Its calls only record what is wanted, and
// the next poll does the I/O.
typedef struct psmr_transport psmr_transport;

// How to open a transport.
typedef struct psmr_transport_options psmr_transport_options;

// Ends a poll's wait from another thread. It serves one transport at a time.
typedef struct psmr_waker psmr_waker;

// Any bytes, zeros included. It only points to them, and no zero byte need follow.
typedef struct {
    // The first byte.
    const void *data;
    // How many there are.
    size_t length;
} psmr_bytes;

// Takes a warning, which lasts until it returns. It must not call the library.
typedef void (*psmr_warning_handler)(void *context, const char *text);

// Names a connection. It is never 0, and one transport never uses a number twice. A call on one that
// is unknown or stale does no harm.
typedef uint64_t psmr_connection;

// An event. It, and all that it points to, lasts until its handler returns.
typedef struct {
    // What has happened.
    psmr_event_kind kind;
    // Of PSMR_EVENT_CLOSED: why.
    psmr_close_cause cause;
    // Where it has happened.
    psmr_connection connection;
    // Of PSMR_EVENT_MESSAGE: the bytes, at any alignment.
    psmr_bytes message;
    // The peer's address for PSMR_EVENT_ACCEPTED, the cause in words for PSMR_EVENT_CLOSED, and
    // otherwise "".
    const char *text;
    // Of PSMR_EVENT_ACCEPTED: whether it has come through psmr_transport_listen_unframed().
    bool unframed;
} psmr_event;

// Takes an event. It may call all functions of its transport but those that say otherwise.
typedef void (*psmr_event_handler)(void *context, const psmr_event *event);

// A condition of a transaction.
typedef struct {
    // A PSMR_KV_IF_ constant.
    uint32_t kind;
    // The key to look up.
    psmr_bytes key;
    // The value to compare with, if the kind has one.
    psmr_bytes value;
} psmr_kv_comparison;

// A step of a transaction.
typedef struct {
    // PSMR_KV_PUT, PSMR_KV_READ or PSMR_KV_DELETE.
    uint32_t kind;
    // The key.
    psmr_bytes key;
    // The value of a put.
    psmr_bytes value;
} psmr_kv_operation;

// Compares, and then runs one of two lists of operations in order, all in one atomic step. The three
// lists may have 65,536 items together.
typedef struct {
    // The conditions to test.
    const psmr_kv_comparison *comparisons;
    // How many those are.
    size_t comparison_count;
    // What to do if every comparison holds.
    const psmr_kv_operation *then;
    // How many those are.
    size_t then_count;
    // What to do if any does not.
    const psmr_kv_operation *otherwise;
    // How many those are.
    size_t otherwise_count;
} psmr_kv_transaction;

// A request to the store. Only the fields that its kind names are used.
typedef struct {
    // A PSMR_KV_ constant for a command.
    uint32_t kind;
    // Up to 4 KiB.
    psmr_bytes key;
    // Up to 16 MiB.
    psmr_bytes value;
    // The least key that a range leaves out, or NULL for none.
    const psmr_bytes *end;
    // The most entries of a range, which gives no more than 10,000; or the new memory limit.
    uint64_t limit;
    // What PSMR_KV_TRANSACTION runs.
    const psmr_kv_transaction *transaction;
} psmr_kv_command;

// A key with its value.
typedef struct {
    // The key.
    psmr_bytes key;
    // Its value.
    psmr_bytes value;
} psmr_kv_entry;

// How a command has ended. The fields for other kinds of command are 0, and so are all of those
// unless the status is PSMR_OK.
typedef struct {
    // PSMR_OK if it is done, PSMR_UNKNOWN if it may be, and otherwise it is not done.
    psmr_status status;
    // Why the status is not PSMR_OK, or "".
    const char *message;
    // What psmr_kv_send() was given.
    uint64_t tag;
    // Of a read: the value.
    psmr_bytes value;
    // Of a range: its first entries, in order.
    const psmr_kv_entry *entries;
    // How many those are.
    size_t entry_count;
    // Of a range: whether a limit has cut it short. It goes on from the last key plus a zero byte.
    bool more;
    // Of a transaction: whether every comparison has held.
    bool held;
    // Of a transaction: what each read that ran has found. For an absent key, `data` is NULL.
    const psmr_bytes *reads;
    // How many those are.
    size_t read_count;
    // Of PSMR_KV_USAGE: the bytes that the entries are charged together.
    uint64_t used;
    // Of PSMR_KV_USAGE: the memory limit.
    uint64_t limit;
} psmr_kv_reply;

// Takes a reply. That, and all that it points to, lasts until the handler returns. It may call
// psmr_kv_send() and psmr_kv_unanswered(), and no other function of its client.
typedef void (*psmr_kv_reply_handler)(void *context, const psmr_kv_reply *reply);

#ifdef __cplusplus
extern "C" {
#endif // __cplusplus

// Why this thread's latest call that failed has failed: up to 1,023 bytes of UTF-8, and never NULL.
//
// It lasts until another call fails on this thread, or the thread ends. The texts may change.
const char *psmr_error_message(void);

// The bytes of a string, without its zero byte. For NULL, bytes that every call refuses.
psmr_bytes psmr_text(const char *text);

// The library's release, such as "0.2.0". It lasts for ever.
const char *psmr_version(void);

// Has `handler` hear of what fails no call, such as a fall back on epoll or a certificate that will
// soon expire. Without it, warnings are dropped.
//
// It can be set once, and is then called on any thread for as long as the process runs. `context`
// is only passed on, and may be NULL.
psmr_status psmr_set_warning_handler(psmr_warning_handler handler, void *context);

// Makes a waker, for psmr_transport_options_set_waker().
psmr_status psmr_waker_new(psmr_waker **waker);

// Makes the transport's current or next poll return. With a waker that is not NULL, this is also
// safe in a signal handler.
psmr_status psmr_waker_wake(const psmr_waker *waker);

// Frees a waker, before or after the options and the transport that have it.
void psmr_waker_free(psmr_waker *waker);

// Makes options that all have their defaults.
psmr_status psmr_transport_options_new(psmr_transport_options **options);

// Frees options. The transports that were opened with them do not need them.
void psmr_transport_options_free(psmr_transport_options *options);

// Sets the PSMR_OPTION_ that `option` names. One that this library does not know is PSMR_INVALID.
// Whether the value can work shows when a transport is opened.
psmr_status psmr_transport_options_set(psmr_transport_options *options,
                                       uint32_t option,
                                       uint64_t value);

// Chooses the back end: "uring", "epoll" or "xdp". The default, "auto", is io_uring where that
// works, and otherwise epoll. AF_XDP needs an address and an interface.
psmr_status psmr_transport_options_set_io(psmr_transport_options *options, const char *io);

// Sets the IP address that dialled connections come from, and that a listener on 0.0.0.0 or `[::]`
// takes.
psmr_status psmr_transport_options_set_address(psmr_transport_options *options,
                                               const char *address);

// Names the only interface to send and receive on.
psmr_status psmr_transport_options_set_interface(psmr_transport_options *options, const char *name);

// Has dialled connections come from the ports `first` to `last`, both included.
psmr_status psmr_transport_options_set_local_ports(psmr_transport_options *options,
                                                   uint16_t first,
                                                   uint16_t last);

// Encrypts every connection with TLS 1.3. Both ends of a framed one prove who they are, and of an
// unframed one only the listener.
//
// Both strings are PEM, and not paths. `authorities` has the certificates of the CAs to trust.
// `own` has this end's certificate, then any intermediate ones, and its private key.
psmr_status psmr_transport_options_set_tls(psmr_transport_options *options,
                                           const char *authorities,
                                           const char *own);

// Lets `waker` end the waits of the transport that is opened with these options.
psmr_status psmr_transport_options_set_waker(psmr_transport_options *options,
                                             const psmr_waker *waker);

// Opens a transport for the calling thread. `options` may be NULL, for the defaults.
psmr_status psmr_transport_open(const psmr_transport_options *options, psmr_transport **transport);

// Frees a transport with its connections and ports, and discards what is queued. On another thread
// or in a handler it fails, and frees nothing.
psmr_status psmr_transport_free(psmr_transport *transport);

// Names the back end in use: "uring", "epoll" or "xdp". The name lasts as long as the transport.
psmr_status psmr_transport_backend(psmr_transport *transport, const char **name);

// Accepts connections on `address`, such as "127.0.0.1:7000" or `"[::]:0"`. It blocks to look up a
// host name. `port` gets the port that was bound, and may be NULL. Not in a handler.
psmr_status psmr_transport_listen(psmr_transport *transport, const char *address, uint16_t *port);

// The same for up to `connections_max` connections that speak a protocol of their own. Their bytes
// are sent as they are, and arrive in pieces of any size. You must bound their backlog yourself.
psmr_status psmr_transport_listen_unframed(psmr_transport *transport,
                                           const char *address,
                                           size_t connections_max,
                                           uint16_t *port);

// Sends what is queued, waits up to `timeout_ms` for events or the waker, and calls `handler` with
// `context`, which may be NULL, and each event. Not in a handler.
//
// A timeout of 0 does not wait, and a negative one has no end. The call may return early with no
// event. What the handler sends leaves with the next poll.
psmr_status psmr_transport_poll(psmr_transport *transport,
                                int timeout_ms,
                                psmr_event_handler handler,
                                void *context);

// Gives a descriptor that becomes readable when a poll has work, for an event loop of your own. It
// stays the transport's, never changes, and is only to be waited on. Not in a handler.
psmr_status psmr_transport_descriptor(psmr_transport *transport, int *descriptor);

// Gives how long your loop may wait for the descriptor, before it polls with a timeout of 0. As for
// poll(2), -1 is for as long as it likes. Not in a handler.
//
// Call it before each wait, after any other call on the transport: it also makes the descriptor
// ready for that wait, which may be for a level or for an edge.
psmr_status psmr_transport_poll_timeout(psmr_transport *transport, int *timeout_ms);

// Dials `address`, which is "host:port", and again whenever the connection goes down, until you
// close it. It does not block: PSMR_EVENT_CONNECTED says when you can send. With TLS, the peer's
// certificate must name the host.
psmr_status psmr_transport_dial(psmr_transport *transport,
                                const char *address,
                                psmr_connection *connection);

// The same, but with TLS the peer's certificate must have the DNS name `name`, wherever it is.
psmr_status psmr_transport_dial_named(psmr_transport *transport,
                                      const char *address,
                                      const char *name,
                                      psmr_connection *connection);

// Like psmr_transport_dial(), for a peer that speaks a protocol of its own. The connection behaves
// like one of psmr_transport_listen_unframed(), and is dialled again only if it breaks. Not in a
// handler.
psmr_status psmr_transport_dial_unframed(psmr_transport *transport,
                                         const char *address,
                                         psmr_connection *connection);

// Queues a copy of `message`. All that is queued before a poll leaves in one send. After
// PSMR_DISCONNECTED, PSMR_FULL or PSMR_TOO_LARGE, no part of it will be sent.
psmr_status psmr_transport_send(psmr_transport *transport,
                                psmr_connection connection,
                                psmr_bytes message);

// The same for one message that is made of `count` parts.
psmr_status psmr_transport_send_parts(psmr_transport *transport,
                                      psmr_connection connection,
                                      const psmr_bytes *parts,
                                      size_t count);

// Gives the bytes that are queued, and not yet taken by TCP. A poll returns when they have shrunk.
psmr_status psmr_transport_backlog(psmr_transport *transport,
                                   psmr_connection connection,
                                   size_t *bytes);

// Gives the bytes that have arrived since the connection came up. They grow also in the midst of a
// message, which tells a slow peer from a silent one.
psmr_status psmr_transport_received(psmr_transport *transport,
                                    psmr_connection connection,
                                    uint64_t *bytes);

// Gives one of the DNS names that the peer has proved with TLS, from its first message on. They are
// numbered from 0, and past the last the name's `data` is NULL.
//
// The name lasts until the handler returns, or outside a handler until the next poll.
psmr_status psmr_transport_peer_name(psmr_transport *transport,
                                     psmr_connection connection,
                                     size_t index,
                                     psmr_bytes *name);

// For a protocol with a login of its own. While this is false the peer is a stranger, and is held
// to PSMR_OPTION_STRANGERS_MAX and PSMR_OPTION_STRANGER_TIMEOUT_MS. It starts as true.
psmr_status psmr_transport_set_logged_in(psmr_transport *transport,
                                         psmr_connection connection,
                                         bool logged_in);

// Holds back the connection's messages, so that TCP slows the peer down. A peer gives up once it
// has been unable to send for its PSMR_OPTION_SILENCE_TIMEOUT_MS.
psmr_status psmr_transport_pause(psmr_transport *transport, psmr_connection connection);

// Lets the messages of a paused connection through again.
psmr_status psmr_transport_resume(psmr_transport *transport, psmr_connection connection);

// Has the next polls send what is queued, for up to PSMR_OPTION_LINGER_TIMEOUT_MS, and then close
// the connection. It has no more events.
psmr_status psmr_transport_close(psmr_transport *transport, psmr_connection connection);

// The same, but what is queued may be dropped at once.
psmr_status psmr_transport_abort(psmr_transport *transport, psmr_connection connection);

// Makes options that all have their defaults.
psmr_status psmr_kv_options_new(psmr_kv_options **options);

// Frees options. The clients that were made with them do not need them.
void psmr_kv_options_free(psmr_kv_options *options);

// Sets how long a command is sent again, through failovers, before it is given up: at least 1 ms,
// and 10 s by default.
psmr_status psmr_kv_options_set_timeout_ms(psmr_kv_options *options, uint32_t timeout_ms);

// Sets how many commands may be unanswered: 1 to 65,536, and 4,096 by default.
psmr_status psmr_kv_options_set_window(psmr_kv_options *options, size_t window);

// Names the file with the certificate and key to show a cluster that has TLS. By default it is
// client.pem, or else admin.pem, in the cluster's TLS folder.
psmr_status psmr_kv_options_set_identity(psmr_kv_options *options, const char *path);

// Makes a client of the cluster that `cluster_file` describes, for the calling thread. `options` may
// be NULL, for the defaults. It does not wait for the cluster: the first command does.
psmr_status psmr_kv_connect(const char *cluster_file,
                            const psmr_kv_options *options,
                            psmr_kv **kv);

// Frees a client. The outcome of its unanswered commands is unknown. On another thread or in a
// handler it fails, and frees nothing.
psmr_status psmr_kv_free(psmr_kv *kv);

// Queues a copy of `command`. It leaves with the next poll, when its timeout starts.
//
// After PSMR_OK, some poll hands over exactly one reply with `tag`. After anything else none does,
// and the command is not done. It is PSMR_FULL while a window of commands, or 64 MiB of them, is
// unanswered. In a handler, the limits of bytes may show only in the reply.
psmr_status psmr_kv_send(psmr_kv *kv, const psmr_kv_command *command, uint64_t tag);

// Sends what is queued, and waits up to `timeout_ms` until some command is finished. It calls
// `handler` with `context`, which may be NULL, and the reply of each one that is, in any order.
//
// A negative timeout has no end. With a timeout of 0, or no command unanswered, it does not wait.
// After PSMR_BROKEN, the outcome of the unanswered commands is unknown.
psmr_status psmr_kv_poll(psmr_kv *kv, int timeout_ms, psmr_kv_reply_handler handler, void *context);

// Gives the number of commands that were sent, and whose replies have not been handed over.
psmr_status psmr_kv_unanswered(psmr_kv *kv, size_t *count);

// Runs `command`, and blocks until it is finished or the client's timeout is over. It returns the
// command's status, and PSMR_BUSY while commands of psmr_kv_send() are unanswered.
//
// After PSMR_OK, `reply` gets the reply, unless it is NULL. That, and all that it points to, lasts
// until the client's next blocking call, poll or free. It may be an argument of that call.
psmr_status psmr_kv_call(psmr_kv *kv, const psmr_kv_command *command, const psmr_kv_reply **reply);

// psmr_kv_call() of PSMR_KV_INSERT.
psmr_status psmr_kv_insert(psmr_kv *kv, psmr_bytes key, psmr_bytes value);

// psmr_kv_call() of PSMR_KV_UPDATE.
psmr_status psmr_kv_update(psmr_kv *kv, psmr_bytes key, psmr_bytes value);

// psmr_kv_call() of PSMR_KV_PUT.
psmr_status psmr_kv_put(psmr_kv *kv, psmr_bytes key, psmr_bytes value);

// psmr_kv_call() of PSMR_KV_READ. The value lasts as long as a reply of that does.
psmr_status psmr_kv_read(psmr_kv *kv, psmr_bytes key, psmr_bytes *value);

// psmr_kv_call() of PSMR_KV_DELETE.
psmr_status psmr_kv_delete(psmr_kv *kv, psmr_bytes key);

#ifdef __cplusplus
}  // extern "C"
#endif  // __cplusplus

#endif  /* PSMR_H */
