"""A loopback TCP proxy that can misbehave."""

import socket
import threading
from contextlib import suppress


class Proxy:
    def __init__(self, target_port):
        self._target = ("127.0.0.1", target_port)
        self._listener = socket.create_server(("127.0.0.1", 0))
        self.port = self._listener.getsockname()[1]
        self.flowing = threading.Event()  # cleared, it accepts and reads but passes nothing on
        self.flowing.set()
        self.logins_only = False  # as a pooler does, when its server has gone
        self.replies_lost = 0
        self._marker, self._open, self._lock = None, set(), threading.Lock()
        threading.Thread(target=self._accept, daemon=True).start()

    def lose_reply_to(self, marker):
        """Deliver the next message that holds `marker`, and hang up when its reply comes."""
        self._marker = marker

    def drop_connections(self):
        _hang_up(*self._open.copy())

    def _accept(self):
        with suppress(OSError):
            while True:
                client = self._listener.accept()[0]
                threading.Thread(target=self._relay, args=(client,), daemon=True).start()

    def _relay(self, client):
        with client, suppress(OSError), socket.create_connection(self._target) as server:
            for end in (client, server):
                end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            self._open |= {client, server}
            doomed = threading.Event()
            replies = threading.Thread(
                target=self._pass_on, args=(server, client, doomed, True), daemon=True
            )
            replies.start()
            self._pass_on(client, server, doomed, False)
            replies.join()
            self._open -= {client, server}

    def _pass_on(self, source, sink, doomed, is_reply):
        with suppress(OSError):
            while data := source.recv(65536):
                self.flowing.wait()
                if self.logins_only and not is_reply and data[:1] in b"QPB":  # a statement
                    continue
                with self._lock:
                    if is_reply and doomed.is_set():
                        self.replies_lost += 1
                        break
                    if not is_reply and self._marker and self._marker in data:
                        self._marker = None
                        doomed.set()
                sink.sendall(data)
        _hang_up(source, sink)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.flowing.set()
        _hang_up(self._listener, *self._open.copy())
        self._listener.close()


def _hang_up(*sockets):
    for end in sockets:
        with suppress(OSError):
            end.shutdown(socket.SHUT_RDWR)
