"""Both ends of a new connection prove that they know the job's key, without sending it.

Until then only messages of a fixed size are read. The caller proves first, so a stranger who calls learns
nothing from which to guess the secret. Each proof covers both ranks and a random number from either end.
"""

import hashlib
import hmac
import secrets
import socket
import struct

PROTOCOL = b"torchdec\x01"  # its last byte is the version of all that travels
SECONDS = 5.0  # for each answer
_NONCE, _PROOF = 16, 32
_OPENING = struct.Struct(f"!{len(PROTOCOL)}sII{_NONCE}s")


class Refused(ConnectionError):
    """The other end has another secret, or speaks another protocol."""


def call(connection: socket.socket, key: bytes, rank: int, peer: int) -> None:
    connection.settimeout(SECONDS)
    opening = _OPENING.pack(PROTOCOL, rank, peer, secrets.token_bytes(_NONCE))
    connection.sendall(opening)
    said = opening + _read(connection, _NONCE)
    connection.sendall(_proof(key, b"caller", said))
    if not hmac.compare_digest(_read(connection, _PROOF), _proof(key, b"listener", said)):
        raise Refused


def answer(connection: socket.socket, key: bytes, rank: int, ranks: int) -> int:
    """Returns the caller's rank."""
    connection.settimeout(SECONDS)
    opening, nonce = _read(connection, _OPENING.size), secrets.token_bytes(_NONCE)
    protocol, peer, wanted, _ = _OPENING.unpack(opening)
    if protocol != PROTOCOL:
        raise Refused
    connection.sendall(nonce)
    proved = hmac.compare_digest(_read(connection, _PROOF), _proof(key, b"caller", opening + nonce))
    if not proved or wanted != rank or peer == rank or peer >= ranks:
        connection.sendall(bytes(_PROOF))
        raise Refused
    connection.sendall(_proof(key, b"listener", opening + nonce))
    return peer


def _proof(key: bytes, role: bytes, said: bytes) -> bytes:
    return hmac.digest(key, role + said, hashlib.sha256)


def _read(connection: socket.socket, size: int) -> bytes:
    data = b""
    while len(data) < size:
        if not (part := connection.recv(size - len(data))):
            raise ConnectionError("the other end has closed the connection")
        data += part
    return data
