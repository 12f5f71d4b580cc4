#pragma once

// A thread that makes the system calls which may wait for the event loop. It reads requests from a socket, answers each
// with one byte (an errno, or 0), and ends when the socket is shut down.
struct Thread {
  int socket;  // The other end, or -1 with errno set.
  int id;
};

// Its requests are notifications, which it copies to `device`. A FUSE_NOTIFY_STORE comes without its data, and gets one
// byte at an address that cannot be read.
Thread StartNotifier(int device);

// Its requests are paths, which it has the kernel look up and examine. Each is a 16-bit length, and then the mount
// point and each name below it, all ended by NULs.
Thread StartWalker();
