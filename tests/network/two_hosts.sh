#!/bin/bash
# two_hosts.sh FOLDER SCRIPT: two hosts as network namespaces, which nothing leaves. Needs root and iproute2.
# The script calls `on a COMMAND...` and `on b COMMAND...`. Each host works in FOLDER/a or FOLDER/b, and knows
# its own name as 127.0.1.1, as Debian does. All processes end with the script.
[ -z "$INSIDE" ] && INSIDE=1 exec unshare --net --mount --pid --fork --mount-proc --kill-child bash "$0" "$@"
export WORK=$1
mount -t tmpfs none /run
ip link add va type veth peer name vb
number=1
for host in a b; do
  ip netns add $host
  ip link set v$host netns $host
  ip -n $host address add 10.9.0.$((number++))/24 dev v$host
  ip -n $host link set v$host up
  ip -n $host link set lo up
  mkdir -p "$WORK/$host"
  printf '127.0.0.1 localhost\n10.9.0.1 host-a\n10.9.0.2 host-b\n' |
    sed "s/.* host-$host/127.0.1.1 host-$host/" > "$WORK/hosts-$host"
done

on() {
  ip netns exec "$1" unshare --uts --mount bash -c \
    'hostname host-$0; mount --bind "$WORK/hosts-$0" /etc/hosts; cd "$WORK/$0"; exec "$@"' "$@"
}

eval "$2"
