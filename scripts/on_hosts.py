"""Run an MPI program on several make-believe hosts, and print the bytes that went between them.

    python scripts/on_hosts.py 4 parfourier search obs.dat

Each rank gets its own network namespace and host name, so MPI talks TCP and parfourier sees a cluster. They
still share the cores and the disk. This needs Linux, root, iproute2 and MPICH.
"""

import json
import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

# MPICH's ranks reach their launcher through a descriptor that they inherit, which works from any namespace.
_ENTER = """exec ip netns exec "$0-$PMI_RANK" unshare --uts sh -c 'hostname "node$PMI_RANK" && exec "$@"' - "$@" """
# There is to be no shared memory, and ranks that wait must leave the few cores to those that work.
_MPICH = {"MPIR_CVAR_NOLOCAL": "1", "MPIR_CVAR_ENABLE_HEAVY_YIELD": "1", "FI_PROVIDER": "tcp", "UCX_TLS": "tcp,self"}


def ip(namespace: str, *lines: str) -> None:
    subprocess.run(["ip", "-n", namespace, "-batch", "-"], input="\n".join(lines), text=True, check=True)


def connect(switch: str, hosts: list[str]) -> None:
    for name in (switch, *hosts):
        subprocess.run(["ip", "netns", "add", name], check=True)
    ip(switch, "link add switch up type bridge")
    for number, name in enumerate(hosts):
        ip(switch, f"link add to{number} up master switch type veth peer name wire netns {name}")
        ip(name, "link set lo up", f"address add 192.168.202.{number + 1}/24 dev wire", "link set wire up")


def bytes_sent(switch: str) -> int:
    links = json.loads(subprocess.check_output(["ip", "-n", switch, "-json", "-stats", "link", "show", "type", "veth"]))
    return sum(link["stats64"]["rx"]["bytes"] for link in links)


def main(count: int, command: list[str]) -> int:
    switch = f"parfourier{os.getpid()}"
    hosts = [f"{switch}-{number}" for number in range(count)]
    mpiexec = shutil.which("mpiexec", path=f"{Path(sys.executable).parent}:{os.environ['PATH']}") or "mpiexec"
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(1))
    try:
        connect(switch, hosts)
        words = [mpiexec, "-n", str(count), "sh", "-c", _ENTER, switch, *command]
        status = subprocess.run(words, env=os.environ | _MPICH).returncode
        print(f"{bytes_sent(switch)} bytes went between the hosts")
        return status
    finally:
        for name in (switch, *hosts):
            subprocess.run(["ip", "netns", "delete", name], stderr=subprocess.DEVNULL)


if __name__ == "__main__":
    sys.exit(main(int(sys.argv[1]), sys.argv[2:]))
