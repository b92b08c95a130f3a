"""What the environment says of an elastic job: its ranks, its secret, and where each rank listens.

torchrun's store is never asked, since it ends with the first host and admits anybody. The ranks of one
torchrun take free ports on the loopback, and leave them in a private folder. Across hosts, a rank's port
follows from its number, and the ranks tell each other their addresses.
"""

import hashlib
import hmac
import ipaddress
import os
import secrets
import socket
import stat
import tempfile
import uuid
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import psutil

from torchdec.network import machine

SECRET, PEERS, PORT = "TORCHDEC_SECRET", "TORCHDEC_PEERS", "TORCHDEC_PORT"
SHORTEST_SECRET = 16
LOOPBACK = "127.0.0.1"

Address = tuple[str, int]


@dataclass(frozen=True)
class Job:
    """One rank's view.

    Attributes:
        key: what a rank proves that it knows.
        host: the address of the job's interface on this machine.
        first_port: rank 0's. None where the ranks take free ones.
        seeds: the hosts at which to look for a rank whose address is not known.
        folder: shared by the job's ranks on this host, and closed to other users.
    """

    rank: int
    ranks: int
    key: bytes
    host: str
    first_port: int | None
    seeds: tuple[str, ...]
    folder: Path

    def __repr__(self) -> str:  # without the key
        return f"Job(rank {self.rank} of {self.ranks} at {self.host})"

    def listen(self) -> socket.socket:
        port = 0 if self.first_port is None else self.first_port + self.rank
        family = socket.AF_INET6 if ":" in self.host else socket.AF_INET
        try:
            listener = socket.create_server((self.host, port), family=family)
        except OSError as error:
            raise OSError(
                f"rank {self.rank} cannot listen at {self.host}:{port} ({error.strerror}): end the process "
                f"that holds the port, or set {PORT} on every host to the first of {self.ranks} free ports"
            ) from error
        if self.first_port is None:
            self.write(f"port-{self.rank}", f"{listener.getsockname()[1]} {os.getpid()}")
        return listener

    def addresses(self, rank: int, known: str | None) -> list[Address]:
        """Where a rank may be listening, the likeliest first."""
        if self.first_port is None:
            port, process = map(int, (self.read(f"port-{rank}") or "0 0").split())
            # A dead rank's port may have gone to another program.
            return [(self.host, port)] if port and psutil.pid_exists(process) else []
        return [(host, self.first_port + rank) for host in dict.fromkeys([known, *self.seeds]) if host]

    def write(self, name: str, text: str) -> None:
        for folder in (self.folder.parent, self.folder):
            folder.mkdir(mode=0o700, exist_ok=True)
        draft = self.folder / f".{uuid.uuid4().hex}"
        draft.write_text(text)
        draft.replace(self.folder / name)

    def read(self, name: str) -> str:
        try:
            return (self.folder / name).read_text()
        except FileNotFoundError:
            return ""

    def remove(self, name: str) -> None:
        (self.folder / name).unlink(missing_ok=True)

    def leave(self) -> None:
        """Remove this rank's files. The last to leave removes the folder."""
        for path in self.folder.glob(f"*-{self.rank}"):
            path.unlink(missing_ok=True)
        if not any(self.folder.glob("*-*")):
            self.remove("ended")
            with suppress(OSError):
                self.folder.rmdir()


def is_launched() -> bool:
    return "RANK" in os.environ and _number("WORLD_SIZE", 1) > 1


def from_environment() -> Job:
    """Outside a launch, a job of one rank."""
    rank, ranks = (_number("RANK"), _number("WORLD_SIZE")) if is_launched() else (0, 1)
    if not 0 <= rank < ranks:
        raise ValueError(f"RANK must be from 0 to WORLD_SIZE - 1 = {ranks - 1}, got {rank}")
    agent = _torchrun()
    if ranks == 1 or (agent and _number("LOCAL_WORLD_SIZE", 1) == ranks):
        launcher = agent or psutil.Process()
        name = f"{launcher.pid}-{launcher.create_time():.0f}"
        return Job(rank, ranks, _key(name, local=True), LOOPBACK, None, (), _home() / name)
    if agent and _uses_c10d(agent):
        raise ValueError(
            "with the c10d rendezvous, torchrun ends every worker once its store's host is lost: launch an "
            "elastic job on several hosts with --node-rank and --master-addr instead"
        )
    if not (master := os.environ.get("MASTER_ADDR")):
        raise ValueError("MASTER_ADDR is not set: set it to rank 0's host, or launch with torchrun")
    master_port = _number("MASTER_PORT", 29500)
    # Jobs with neighbouring master ports must not overlap, and none may reach the ports that Linux lends.
    first_port = _number(PORT, 10000 + 64 * (master_port % 300))
    if not 0 < first_port <= 2**16 - ranks:
        raise ValueError(f"{PORT} must be the first of {ranks} ports below 65536, got {first_port}")
    seeds = [*os.environ.get(PEERS, "").replace(",", " ").split(), master]
    host, name = _own_address(seeds, master_port), f"{first_port}-{ranks}"
    if not machine.is_loopback(host):  # this host's own name may stand for a loopback address
        seeds = [seed for seed in seeds if not _leads_here(seed)]
    key = _key(name, local=machine.is_loopback(host))
    return Job(rank, ranks, key, host, first_port, (*seeds, host), _home() / f"{name}-{host}")


def _number(variable: str, default: int = 0) -> int:
    try:
        return int(os.environ.get(variable, default))
    except ValueError:
        raise ValueError(f"{variable} must be a whole number, got {os.environ[variable]!r}") from None


def _torchrun() -> psutil.Process | None:
    """The agent that started this process, perhaps through a shell or a keeper."""
    if "TORCHELASTIC_RUN_ID" in os.environ:
        with suppress(psutil.Error):
            return next(p for p in psutil.Process().parents() if not _is_worker(p))
    return None


def _is_worker(process: psutil.Process) -> bool:
    try:
        return process.pid > 1 and "TORCHELASTIC_RUN_ID" in process.environ()
    except psutil.AccessDenied:
        return False


def _uses_c10d(agent: psutil.Process) -> bool:
    words = " ".join(agent.cmdline()).replace("=", " ").replace("_", "-")
    return "--rdzv-backend c10d" in words or os.environ.get("PET_RDZV_BACKEND") == "c10d"


def _key(name: str, *, local: bool) -> bytes:
    secret = os.environ.get(SECRET)
    if secret is None and local:
        secret = _own_secret()
    if secret is None or len(secret) < SHORTEST_SECRET:
        raise ValueError(
            f"the ranks of an elastic job prove a secret to each other: set {SECRET} on every host to the "
            f"same {SHORTEST_SECRET} or more characters, such as the output of `openssl rand -hex 16`"
        )
    return hmac.digest(secret.encode(), name.encode(), hashlib.sha256)


def _own_secret() -> str:
    """This user's on this machine. The first process to need it makes it."""
    path = _home() / "secret"
    if not path.exists():
        with tempfile.NamedTemporaryFile("w", dir=path.parent) as draft, suppress(FileExistsError):
            draft.write(secrets.token_hex(32))
            draft.flush()
            os.link(draft.name, path)
    return path.read_text()


def _home() -> Path:
    home = Path(tempfile.gettempdir(), f"torchdec-{os.getuid()}")
    home.mkdir(mode=0o700, exist_ok=True)
    found = home.lstat()
    if not stat.S_ISDIR(found.st_mode) or found.st_uid != os.getuid() or found.st_mode & 0o077:
        raise PermissionError(
            f"{home} is to hold the job's secret, but is not a folder of this user's alone: remove it, or "
            "set TMPDIR to another place"
        )
    return home


def _own_address(seeds: list[str], master_port: int) -> str:
    if name := os.environ.get(machine.INTERFACE, "").partition(",")[0]:
        if not (addresses := _addresses_of(name)):
            raise ValueError(f"{machine.INTERFACE} names {name}, which has no address here: name another")
        return addresses[0]
    routes = [route for route in map(machine.address_towards, seeds) if route]
    if not routes:
        raise ValueError(f"there is no route to {', '.join(seeds)}: check MASTER_ADDR and {PEERS}")
    # The first host reaches itself by loopback, so it goes by where the other torchruns have called it.
    if outward := [a for a in [*routes, *_called_at(master_port)] if not machine.is_loopback(a)]:
        return outward[0]
    if all(map(_means_loopback, seeds)) or _called_at(master_port):
        return LOOPBACK
    outward = [a for name in psutil.net_if_addrs() for a in _addresses_of(name)[:1]]
    if len(outward := [a for a in outward if not machine.is_loopback(a)]) > 1:
        raise ValueError(
            f"this host has the addresses {', '.join(outward)}, and cannot tell which the others reach: set "
            f"{PEERS} to another host of the job, or {machine.INTERFACE} to the interface"
        )
    return outward[0] if outward else LOOPBACK


def _addresses_of(interface: str) -> list[str]:
    entries = psutil.net_if_addrs().get(interface, [])
    found = [e.address for kind in (socket.AF_INET, socket.AF_INET6) for e in entries if e.family == kind]
    return [address for address in found if "%" not in address]


def _called_at(port: int) -> list[str]:
    """This machine's own addresses in the connections that were made to one of its ports."""
    with suppress(psutil.AccessDenied):
        ends = [c.laddr for c in psutil.net_connections("tcp") if c.status == psutil.CONN_ESTABLISHED]
        return [end[0].removeprefix("::ffff:") for end in ends if end and end[1] == port]
    return []


def _leads_here(host: str) -> bool:
    return (route := machine.address_towards(host)) is not None and machine.is_loopback(route)


def _means_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"
