//! Framed messages over TCP for one thread, on io_uring or epoll.
